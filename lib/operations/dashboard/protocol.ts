import type { LimitStatus } from '../../persistence/limits/limit-status.js';
import type { OutboxStatus, RecurringJobStatus } from '../../persistence/views.js';
import type { PoisonProgress } from '../../poison/poison-options.js';
import type { MASK } from '../../primitives/logging/secret-values.js';
import type { InstanceReport } from '../status/instance-report.js';
import type { Status } from '../status/status.js';

// The JSON that passes between the server and the page. Both ship in one package, so none of it is public.
/** A browser adds this header to a request only when a script asks it to, which a form or an image cannot. */
export const REQUEST_HEADER = 'x-warren-request';
/** The text of a search may be a secret or a person's name, so it goes here and not in the URL, which gets logged. */
export const TEXT_HEADER = 'x-warren-text';
/** The most bytes of a body that the page shows or edits. */
export const MAX_BODY_BYTES: number = 256 * 1024;
/** What stands in place of a secret. The page cannot import the masking code, so the type keeps the two the same. */
export const MASKED: typeof MASK = '[masked]';
export const PAGE_SIZE = 25;

/** A replay, delete or edit that is running in this process. */
export interface RunningWrite extends PoisonProgress {
  readonly id: string;
  readonly verb: string;
  readonly connection: string;
  readonly queue: string;
  readonly by: string;
}

/** A value, or why it could not be read. */
export type Reading<T> =
  { readonly value: T; readonly error?: undefined } | { readonly value?: undefined; readonly error: string };

export interface ConnectionOverview extends InstanceReport {
  readonly name: string;
  readonly status: Reading<Status>;
  /** The command was given no broker, so nothing is known of any queue. */
  readonly isDatabaseOnly?: boolean;
  /** An app has one owner, and the command shows all. */
  readonly outbox: Reading<OutboxStatus[]> | undefined;
  /** Only the command reads these. An app's consumers report their own limits. */
  readonly limits?: readonly LimitStatus[];
  readonly sagas: readonly string[];
  readonly recurring: Reading<RecurringJobStatus[]> | undefined;
}

export interface Overview {
  /** The service's name, or the vhost's. */
  readonly title: string;
  /** The process that answered. The stand-alone server is no instance of an app, and has none. */
  readonly instance?: string;
  /** The server's time, against which the page measures how long things have lasted. */
  readonly now: number;
  readonly readOnly: boolean;
  readonly connections: readonly ConnectionOverview[];
  readonly running: readonly RunningWrite[];
}

export interface Failure {
  readonly code: string;
  readonly message: string;
}

/** One line of the reply to a request that reads a poison queue. The last is a `result` or a `failure`. */
export type OperationEvent<T> =
  | ({ readonly type: 'progress'; readonly id: string; readonly partial?: T } & PoisonProgress)
  | { readonly type: 'line'; readonly line: string }
  | { readonly type: 'result'; readonly result: T }
  | ({ readonly type: 'failure'; readonly hasBegun: boolean } & Failure);
