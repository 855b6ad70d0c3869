import type { Log } from '../primitives/logging/log.js';
import type { MessageBuilder } from './building/message-builder.js';
import type { Targets } from './building/targets.js';
import type { FindTransaction } from './open-transaction.js';
import type { BufferLimit } from './sending/buffer-limit.js';
import type { SenderDeps } from './sending/sender-setup.js';
import type { Sender } from './sending/sender.js';

/** What the publisher of one connection works with. */
export interface PublishingDeps extends SenderDeps {
  readonly targets: Targets;
  readonly builder: MessageBuilder;
  readonly sender: Sender;
  readonly bufferLimit: BufferLimit;
  readonly log: Log;
  /** `publisher.timeoutMs`. */
  readonly timeoutMs: number;
  /** Set when the connection has an outbox. */
  findTransaction?: FindTransaction;
}
