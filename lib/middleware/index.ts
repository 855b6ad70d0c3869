export { claimCheck, type ClaimCheckOptions, type ClaimCheckStore } from './claim-check.js';
export { encrypt, type EncryptionKey, type EncryptOptions } from './encrypt.js';
export { propagate, type PropagateOptions } from './propagate.js';
