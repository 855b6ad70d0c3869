import type { BodyCodecs } from '../../messages/codecs/body-codecs.js';
import type { MiddlewareChain } from '../../messages/middleware-chain.js';
import type { PublishingDeps } from '../../publishing/publishing-deps.js';
import type { Sender } from '../../publishing/sending/sender.js';
import type { BufferCaps } from './buffer-caps.js';
import type { DirectWriter } from './direct-writer.js';

/** What the RPC client and the RPC handlers of one connection work with. */
export interface RpcDeps extends Omit<PublishingDeps, 'sender'> {
  readonly codecs: BodyCodecs;
  readonly redactPayload: boolean;
  /** Sends the replies that go to a queue. */
  readonly confirmed: Sender;
  readonly writer: DirectWriter;
  readonly middleware: MiddlewareChain;
  readonly caps: BufferCaps;
}
