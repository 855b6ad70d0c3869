import type { BodyCodecs } from '../codecs/body-codecs.js';
import type { MiddlewareChain } from '../message/middleware-chain.js';
import type { PublishingDeps } from '../publishing/publishing-deps.js';
import type { Sender } from '../publishing/sending/sender.js';
import type { OpenCallDeps } from './server/open-call.js';
import type { BufferCaps } from './wire/buffer-caps.js';
import type { DirectWriter } from './wire/direct-writer.js';

/** What the RPC client and the RPC handlers of one connection work with. */
export interface RpcDeps extends Omit<PublishingDeps, 'sender'> {
  readonly codecs: BodyCodecs;
  readonly redactPayload: boolean;
  /** Sends the replies that go to a queue. */
  readonly confirmed: Sender;
  readonly writer: DirectWriter;
  /** Writes the replies of cancellable calls, which must stay in order with their control messages. */
  readonly controlChannel: OpenCallDeps;
  readonly middleware: MiddlewareChain;
  readonly caps: BufferCaps;
}
