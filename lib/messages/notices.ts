import { filter, type Observable, Subject } from 'rxjs';
import type { RabbitError } from '../primitives/errors.js';
import type { Log } from '../primitives/logging/log.js';
import { errorText } from '../primitives/logging/text.js';
import { GuardedObservable } from '../primitives/observables.js';
import type { PoisonReason } from './message.js';

/** Which of a module's two AMQP connections. */
export type ConnectionRole = 'consuming' | 'publishing';

type NoticeBody =
  /** Each time that a connection opens. */
  | { type: 'connected'; role: ConnectionRole; endpoint: string }
  | { type: 'disconnected'; role: ConnectionRole; error: RabbitError }
  /** Try number `attempt` follows in `delayMs`. */
  | { type: 'recovering'; role: ConnectionRole; attempt: number; delayMs: number; error: RabbitError }
  /** A lost connection is open again, and the topology is declared again. */
  | { type: 'recovered'; role: ConnectionRole; downtimeMs: number }
  /** The broker has a memory or disk alarm, and takes no publishes. */
  | { type: 'blocked'; role: ConnectionRole; reason: string }
  | { type: 'unblocked'; role: ConnectionRole }
  | { type: 'channel-error'; role: ConnectionRole; queue?: string; error: RabbitError }
  | { type: 'consumer-started'; queue: string; handlers: readonly string[] }
  /** The broker ended the consumer, as when its queue is deleted. */
  | { type: 'consumer-cancelled'; queue: string; handlers: readonly string[] }
  /** It was paused, stopped or lost; `error` is set when it was lost. */
  | { type: 'consumer-stopped'; queue: string; handlers: readonly string[]; error?: RabbitError }
  /** A mandatory message reached no queue. */
  | { type: 'returned'; exchange: string; routingKey: string; messageId?: string }
  | {
      type: 'republished';
      queue: string;
      handler?: string;
      messageId?: string;
      attempt: number;
      delayMs: number;
    }
  | {
      type: 'poisoned';
      queue: string;
      handler?: string;
      messageId?: string;
      attempt: number;
      reason: PoisonReason;
      error: string;
    };

/** Something that happened on the named `connection`. It never holds a password or a body, though an error's text may quote a value. */
export type RabbitNotice = Readonly<NoticeBody & { connection: string }>;

/**
 * A notice, or one of the newer kinds of activity. This union is open: later releases add kinds, so give a `switch`
 * over it a `default` branch that ignores them.
 */
export type RabbitActivity = Readonly<(NoticeBody | ActivityBody) & { connection: string }>;

export type Notify = (notice: NoticeBody | ActivityBody) => void;

const NOTICE_TYPES: Readonly<Record<NoticeBody['type'], true>> = {
  connected: true,
  disconnected: true,
  recovering: true,
  recovered: true,
  blocked: true,
  unblocked: true,
  'channel-error': true,
  'consumer-started': true,
  'consumer-cancelled': true,
  'consumer-stopped': true,
  returned: true,
  republished: true,
  poisoned: true,
};

function isNotice(activity: RabbitActivity): activity is RabbitNotice {
  return activity.type in NOTICE_TYPES;
}

/**
 * The kinds of activity that only `activity$` emits. `RabbitNotice` is closed, since users switch over it
 * exhaustively, so every new kind goes here, keyed by its `type`.
 */
export interface ActivityKinds {
  /** The inbox had already handled this message, so it was acked without a run. */
  duplicate: { queue: string; handler: string; messageId?: string };
  /** The inbox cannot use its database, so its handlers take no messages. */
  'database-down': { error: string };
  /** The inbox can use its database again. */
  'database-up': {};
  /** A failover has lost the effects of this many messages that the inbox had acked. They are handled again. */
  'inbox-undone': { messages: number };
  /** The broker refused a message of the outbox, which will be tried again. `id` is its row's. */
  'outbox-stuck': { id: string; attempts: number; error: string };
  /** A handler has begun to fail on every message. `error` is the text of the latest failure. */
  'handler-failing': { queue: string; handler: string; error: string };
  /** A handler that was failing has succeeded, or has had no failure for long. */
  'handler-recovered': { queue: string; handler: string; failures: number; durationMs: number };
  /** A consumer's circuit breaker has opened. `error` is the text of the failure that opened it. */
  'circuit-opened': { queue: string; handlers: readonly string[]; error: string };
  /** A probe has succeeded, and the consumer works as usual again. */
  'circuit-closed': { queue: string; handlers: readonly string[] };
  /** A saga acked a message without running a step. `reason` is the saga's status, or that of the timeout. */
  'saga-ignored': {
    saga: string;
    key: string;
    reason: 'missing' | 'running' | 'completed' | 'stale-timeout';
    queue: string;
    messageId?: string;
  };
  /** Never emitted. It stands for the kinds that later releases add, so that no `switch` can be exhaustive. */
  'future-kind': { queue?: string };
  /** An RPC handler was aborted, because its caller cancelled the call or stopped sending keep-alives. */
  'call-cancelled': { queue: string; messageId: string | undefined; reason: 'cancelled' | 'caller-silent' };
  /** A queue that had no consumer is gone from the broker, with the messages that it was known to hold. */
  'queue-vanished': { queue: string; kind: 'work' | 'wait' | 'poison' };
  /** An exchange that this process had used was found gone. Its events wait ten seconds for the subscribers' bindings. */
  'exchange-vanished': { exchange: string };
  /** The broker accepted an event that no queue takes. */
  unrouted: { exchange: string; routingKey: string; messageId?: string };
}

type ActivityBody = {
  [Type in keyof ActivityKinds]: { type: Type } & ActivityKinds[Type];
}[keyof ActivityKinds];

/** Hands notices to subscribers, outside the code that posts them. */
export class NoticeBoard {
  readonly notices$: Observable<RabbitNotice>;
  readonly activity$: Observable<RabbitActivity>;
  private readonly subject = new Subject<RabbitActivity>();

  constructor(
    private readonly connection: string,
    log: Log,
  ) {
    const guarded = <T>(name: string, source: Observable<T>): Observable<T> =>
      new GuardedObservable(source, (error) =>
        log.error(`A subscriber of ${name} threw: ${errorText(error)}`, error),
      );
    this.notices$ = guarded('notices$', this.subject.pipe(filter(isNotice)));
    this.activity$ = guarded('activity$', this.subject);
  }

  readonly post: Notify = (notice) => {
    if (this.subject.observed)
      queueMicrotask(() => this.subject.next({ ...notice, connection: this.connection }));
  };

  close(): void {
    queueMicrotask(() => this.subject.complete());
  }
}
