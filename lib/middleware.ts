export {
  claimCheck,
  type ClaimCheckOptions,
  type ClaimCheckStore,
} from './messages/middleware/claim-check.js';
export { encrypt, type EncryptionKey, type EncryptOptions } from './messages/middleware/encrypt.js';
export { propagate, type PropagateOptions } from './messages/middleware/propagate.js';
