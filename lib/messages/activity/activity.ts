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

export type ActivityBody = {
  [Type in keyof ActivityKinds]: { type: Type } & ActivityKinds[Type];
}[keyof ActivityKinds];
