import { type Observable, Subject } from 'rxjs';
import { errorText, type RabbitError } from '../primitives/errors.js';
import type { Log } from '../primitives/logging/log.js';
import { GuardedObservable } from '../primitives/observables.js';
import type { PoisonReason } from './message.js';

/** Which of a module's two AMQP connections. */
export type ConnectionRole = 'consuming' | 'publishing';

/** The message that a consumer has copied to a wait or poison queue. */
type AboutCopy = { queue: string; handler?: string; messageId?: string; attempt: number };

/** Every kind of notice. */
type NoticeBody =
  /** Each time that a connection opens. */
  | { type: 'connected'; role: ConnectionRole; endpoint: string }
  /** A connection was lost. */
  | { type: 'disconnected'; role: ConnectionRole; error: RabbitError }
  /** Try number `attempt` follows in `delayMs`. */
  | { type: 'recovering'; role: ConnectionRole; attempt: number; delayMs: number; error: RabbitError }
  /** A lost connection is open again, and the topology is declared again. */
  | { type: 'recovered'; role: ConnectionRole; downtimeMs: number }
  /** The broker has a memory or disk alarm, and takes no publishes. */
  | { type: 'blocked'; role: ConnectionRole; reason: string }
  /** The broker's alarm has ended. */
  | { type: 'unblocked'; role: ConnectionRole }
  /** A channel was closed or replaced, and its connection stayed up. */
  | { type: 'channel-error'; role: ConnectionRole; queue?: string; error: RabbitError }
  /** A consumer has attached to its queue. */
  | { type: 'consumer-started'; queue: string; handlers: readonly string[] }
  /** The broker ended the consumer, as when its queue is deleted. */
  | { type: 'consumer-cancelled'; queue: string; handlers: readonly string[] }
  /** The consumer was paused, stopped or lost; `error` is set when it was lost. */
  | { type: 'consumer-stopped'; queue: string; handlers: readonly string[]; error?: RabbitError }
  /** This instance has found its queue paused for every instance. `at` is an ISO 8601 time. */
  | { type: 'queue-paused'; queue: string; by?: string; at?: string; reason?: string }
  /** This instance has found that the pause for every instance has ended. */
  | { type: 'queue-resumed'; queue: string }
  /** A mandatory message reached no queue. */
  | { type: 'returned'; exchange: string; routingKey: string; messageId?: string }
  /** A message waits in the broker for its retry. */
  | (AboutCopy & { type: 'republished'; delayMs: number })
  /** A message was given up on. */
  | (AboutCopy & { type: 'poisoned'; reason: PoisonReason; error: string })
  /** The inbox had already handled this message, so it was acked without a run. */
  | { type: 'duplicate'; queue: string; handler: string; messageId?: string }
  /** The inbox cannot use its database, so its handlers take no messages. */
  | { type: 'database-down'; error: string }
  /** The inbox can use its database again. */
  | { type: 'database-up' }
  /** A failover has lost the effects of this many messages that the inbox had acked. They are handled again. */
  | { type: 'inbox-undone'; messages: number }
  /** The broker refused a message of the outbox, which will be tried again. `id` is its row's. */
  | { type: 'outbox-stuck'; id: string; attempts: number; error: string }
  /** A handler has begun to fail on every message. `error` is the text of the latest failure. */
  | { type: 'handler-failing'; queue: string; handler: string; error: string }
  /** A handler that was failing has succeeded, or has had no failure for long. */
  | { type: 'handler-recovered'; queue: string; handler: string; failures: number; durationMs: number }
  /** A consumer's circuit breaker has opened. `error` is the text of the failure that opened it. */
  | { type: 'circuit-opened'; queue: string; handlers: readonly string[]; error: string }
  /** A probe has succeeded, and the consumer works as usual again. */
  | { type: 'circuit-closed'; queue: string; handlers: readonly string[] }
  /** A saga acked a message without running a step. `reason` is the saga's status, or that of the timeout. */
  | {
      type: 'saga-ignored';
      saga: string;
      key: string;
      reason: 'missing' | 'running' | 'completed' | 'stale-timeout';
      queue: string;
      messageId?: string;
    }
  /** An RPC handler was aborted, because its caller cancelled the call or stopped sending keep-alives. */
  | {
      type: 'call-cancelled';
      queue: string;
      messageId: string | undefined;
      reason: 'cancelled' | 'caller-silent';
    }
  /** A queue that had no consumer is gone from the broker, with the messages that it was known to hold. */
  | { type: 'queue-vanished'; queue: string; kind: 'work' | 'wait' | 'poison' }
  /** An exchange that this process had used was found gone. Its events wait ten seconds for the subscribers' bindings. */
  | { type: 'exchange-vanished'; exchange: string }
  /** The broker accepted an event that no queue takes. */
  | { type: 'unrouted'; exchange: string; routingKey: string; messageId?: string };

/**
 * Something that happened on the named `connection`. A notice never holds a password or a body, though an error's text
 * may quote a value. Later releases add kinds, so give a `switch` over `type` a `default` branch that ignores them.
 * Ids, keys and error texts are not escaped, so escape them before you log them.
 */
export type RabbitNotice = Readonly<NoticeBody & { connection: string }>;

export type Notify = (notice: NoticeBody) => void;

/** Hands notices to subscribers, outside the code that posts them. */
export class NoticeBoard {
  readonly notices$: Observable<RabbitNotice>;
  private readonly subject = new Subject<RabbitNotice>();

  constructor(
    private readonly connection: string,
    log: Log,
  ) {
    this.notices$ = new GuardedObservable(this.subject, (error) =>
      log.error(`A subscriber of notices$ threw: ${errorText(error)}`, error),
    );
  }

  readonly post: Notify = (notice) => {
    if (this.subject.observed)
      queueMicrotask(() => this.subject.next({ ...notice, connection: this.connection }));
  };

  close(): void {
    queueMicrotask(() => this.subject.complete());
  }
}
