/** What waits in the outbox tables for one owner. */
export interface OutboxBacklog {
  readonly owner: string;
  /** Messages that are committed and due, and that the broker has not confirmed. Stuck ones are included. */
  readonly backlog: number;
  /** How long the oldest of the backlog has waited; 0 without a backlog. */
  readonly oldestAgeMs: number;
  /** Messages that the broker refused, and that are being tried again. */
  readonly stuck: number;
  /** Messages that wait for their time. */
  readonly scheduled: number;
  /** The instance that holds the relay's lease, as `host:pid:suffix`, with ` of <owner>` for an adopter; `null` when none does. */
  readonly leader: string | null;
  /** The owner whose relay last sent these messages, because this one had no relay; otherwise `null`. */
  readonly adoptedBy: string | null;
  /** Set when a message has been due for a minute, and no relay sends it. It says what to do. */
  readonly problem: string | null;
}

/** A row of the outbox, without its body. */
export interface OutboxMessage {
  /** For `retry` and `discard`, such as `1042-9f3a61c0`. Its checksum tells the message from a later one with that number. */
  readonly id: string;
  readonly messageId: string | null;
  readonly exchange: string;
  readonly routingKey: string;
  readonly key: string | null;
}

export interface StuckMessage extends OutboxMessage {
  readonly attempts: number;
  readonly error: string;
  /** How many messages of its key wait behind it. */
  readonly waiting: number;
  /** In ISO 8601. */
  readonly createdAt: string;
  /** In ISO 8601. */
  readonly retryAt: string;
}

export interface ScheduledMessage extends OutboxMessage {
  readonly scheduleId: string | null;
  /** In ISO 8601. */
  readonly dueAt: string;
}

export interface OutboxStatus extends OutboxBacklog {
  /** The oldest stuck messages, up to `limit`. */
  readonly stuckMessages: readonly StuckMessage[];
  /** The next scheduled messages, up to `limit`. */
  readonly scheduledMessages: readonly ScheduledMessage[];
  /** Owners in this schema that have messages and no relay, such as a service that was renamed. */
  readonly unattended: readonly OutboxBacklog[];
}

export interface OutboxHealth {
  /** One instance is `'leading'`, and the others are on `'standby'`. `'failing'` means that the database fails. */
  readonly relay: 'leading' | 'standby' | 'failing' | 'off';
  readonly error?: string;
  /** The owners in this schema whose messages have been due for a minute, and that no relay sends. Set if there are any. */
  readonly unattended?: readonly string[];
}

export const unattendedProblem = (owner: string): string =>
  `The outbox's owner "${owner}" has messages that have been due for over a minute, and no relay that is known to use ` +
  'its broker. Start a relay of that owner, or hand its messages to another with "warren outbox adopt".';

/** A connection's outbox as the dashboard and telemetry see it, without importing its entry point. */
export interface OutboxOperations {
  /** The counts alone, which cost less than `status`. Scheduled messages are not counted. */
  gauges(): Promise<Pick<OutboxBacklog, 'backlog' | 'oldestAgeMs' | 'stuck'>>;
  status(options?: { limit?: number }): Promise<OutboxStatus>;
  retry(id: string): Promise<boolean>;
  discard(id: string): Promise<boolean>;
}
