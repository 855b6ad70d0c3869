import type { WireMessage } from '../../messages/message.js';
import type { QueueRules } from './queue-rules.js';

/** A message that a channel holds. It is settled once. */
export interface Lease {
  readonly message: WireMessage;
  readonly redelivered: boolean;
  settle(how: 'ack' | 'requeue' | 'reject'): void;
}

/** A consumer, as its queue sees it. */
export interface QueueConsumer {
  readonly priority: number;
  readonly isExclusive: boolean;
  /** The `x-stream-offset` that it asked for. */
  readonly offset: unknown;
  hasRoom(): boolean;
  take(lease: Lease): void;
  /** Its queue was deleted. */
  cancelled(): void;
}

export interface Queue {
  readonly name: string;
  readonly rules: QueueRules;
  readonly consumers: readonly QueueConsumer[];
  /** The messages that no channel holds, in the order in which they would be delivered. */
  readonly ready: readonly { readonly message: WireMessage }[];
  /** `false` is a nack. */
  enqueue(message: WireMessage): boolean;
  /** Calls `offer` once, when a message that it has refused would fit. */
  whenRoom?(offer: () => void): void;
  attach(consumer: QueueConsumer): void;
  detach(consumer: QueueConsumer): void;
  get(): Lease | undefined;
  purge(): number;
  /** Drops all that it has, and ignores what comes back later. */
  destroy(): void;
}
