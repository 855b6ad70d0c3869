import type { Extension, ExtensionHost } from '../runtime/extension.js';
import type { RecurringJobHealth } from '../runtime/rabbit-monitor.js';

/** What the outbox, sagas and recurring jobs show to the dashboard, telemetry and the command, which do not load their entry points. */
export interface PersistenceExtension extends Extension {
  readonly outbox?: OutboxOperations;
  readonly saga?: SagaDescription;
  readonly recurring?: RecurringOperations;
  readonly recurringJob?: RecurringJobDescription;
}

/** The outbox of a connection that has a `RabbitOutboxModule`, once the app's providers have been created. */
export function outboxOf(host: ExtensionHost): OutboxOperations | undefined {
  return extensionsOf(host).find(({ outbox }) => outbox)?.outbox;
}

/** The app's `@Saga` classes on a connection that has been planned. */
export function sagasOf(host: ExtensionHost): SagaDescription[] {
  return extensionsOf(host).flatMap(({ saga }) => saga ?? []);
}

/** The app's `@Recurring` methods on a connection that has been planned. */
export function recurringJobsOf(host: ExtensionHost): RecurringJobDescription[] {
  return extensionsOf(host).flatMap(({ recurringJob }) => recurringJob ?? []);
}

/** Only an app that has recurring jobs asks the database about them. */
export function recurringOf(host: ExtensionHost): RecurringOperations | undefined {
  if (recurringJobsOf(host).length === 0) return undefined;
  return extensionsOf(host).find(({ recurring }) => recurring)?.recurring;
}

function extensionsOf(host: ExtensionHost): readonly PersistenceExtension[] {
  return host.extensions;
}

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

/** What completed a saga: the step for an event, a timeout, or `Sagas.abort`. */
export type SagaEnding =
  | { readonly kind: 'step'; readonly event: string }
  | { readonly kind: 'timeout'; readonly timeout: string }
  | { readonly kind: 'abort'; readonly reason?: string };

/** One saga as its row has it. */
export interface SagaRecord<State = unknown> {
  readonly key: string;
  readonly status: 'running' | 'completed';
  /** What the next step would get: the stored JSON after the saga's upcasts and its schema. */
  readonly state: State;
  /** Why this instance cannot read the state. `list` then gives the record with `state: undefined`, and `find` rejects. */
  readonly stateError?: string;
  /** The saga's `version` when its state was last written. */
  readonly version: number;
  /** The names of the timeouts that are set. */
  readonly timeouts: readonly string[];
  /** When each of those timeouts is due, in ISO 8601. One that release 0.2.0 set has a time only until it is sent. */
  readonly dueAt: Readonly<Record<string, string>>;
  /** The names of the events that would run a method for this key now. */
  readonly listensTo: readonly string[];
  /** Missing while the saga is running, and when release 0.2.0 completed it. */
  readonly endedBy?: SagaEnding;
  /** In ISO 8601. */
  readonly startedAt: string;
  /** When its last step ran, in ISO 8601. */
  readonly updatedAt: string;
}

export interface SagaFilter {
  /** Default: the running sagas first, and then the completed ones. */
  status?: SagaRecord['status'];
  /** Only sagas that started at least this long ago. */
  olderThanMs?: number;
  /** Default 100, and at most 10 000. */
  limit?: number;
}

/** Reads a service's sagas outside a step. */
export interface SagaReader {
  find(name: string, key: string): Promise<SagaRecord | undefined>;
  list(name: string, filter?: SagaFilter): Promise<SagaRecord[]>;
}

/** What a `@Saga` class reacts to, for describing the app. */
export interface SagaDescription {
  readonly name: string;
  readonly className: string;
  readonly queue: string;
  /** The names of the events that start it, of those that move it on, and of its timeouts. */
  readonly starts: readonly string[];
  readonly steps: readonly string[];
  readonly timeouts: readonly string[];
}

/** One attempt at an occurrence. Its times are in ISO 8601. */
export interface RecurringRun {
  readonly scheduledAt: string;
  readonly isTriggered: boolean;
  readonly attempt: number;
  readonly startedAt: string;
  readonly endedAt?: string;
  /** `'interrupted'` means that its process has died, or has lost the database. */
  readonly outcome: 'running' | 'succeeded' | 'failed' | 'interrupted';
  readonly error?: string;
}

/** One recurring job, over all instances. Its times are in ISO 8601. */
export interface RecurringJobStatus {
  readonly owner: string;
  readonly name: string;
  /** The schedule that is in force. */
  readonly cron: string;
  readonly timeZone: string;
  /** `null` when no instance has been able to run the job for 30 seconds, as after its removal or during a pause. */
  readonly nextAt: string | null;
  readonly lastRun: RecurringRun | null;
  readonly lastSuccessAt: string | null;
}

/** A connection's recurring jobs as the dashboard and telemetry see them, without importing their entry point. */
export interface RecurringOperations {
  status(): Promise<RecurringJobStatus[]>;
  trigger(name: string): Promise<unknown>;
}

export interface RecurringJobDescription {
  readonly name: string;
  readonly queue: string;
  readonly handler: string;
  /** `undefined` until the app has started. */
  health(): RecurringJobHealth | undefined;
}
