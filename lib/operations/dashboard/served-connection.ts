import type { Consumers } from '../../consuming/consumers.js';
import { databaseOf } from '../../persistence/browsing/database-browser.js';
import type { LimitStatus } from '../../persistence/limits/limit-status.js';
import { type OutboxStatus, type RecurringJobStatus, recurringOf, sagasOf } from '../../persistence/views.js';
import type { PoisonLocation } from '../../poison/poison-options.js';
import type { Clock } from '../../primitives/clock.js';
import { errorText } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { AppQueue } from '../status/app-queues.js';
import { reportOf } from '../status/instance-report.js';
import { NAME_KEYS, type Status, type StatusSource } from '../status/status.js';
import { HttpError } from './http.js';
import type { ConnectionOverview, Reading } from './protocol.js';

export interface ConnectionParts {
  readonly host: ExtensionHost;
  readonly status: StatusSource;
  /** The queues of an app that the command has loaded. A running app's host knows its own. */
  readonly queues?: readonly AppQueue[];
  /** The host has no broker, and never connects. */
  readonly isDatabaseOnly?: boolean;
  /** Only an app has consumers. */
  readonly consumers?: Pick<Consumers, 'pause' | 'resume'>;
}

/** However many pages are open, the broker and the database are asked at most this often. */
const FRESH_MS = 1000;
const ANSWER_WITHIN_MS = 8000;

/** Shares one reading among the callers that come while it runs or is fresh. */
class SharedReading<T> {
  private latest: Promise<Reading<T>> | undefined;
  private staleAt: number = 0;

  constructor(
    private readonly clock: Clock,
    private readonly read: () => Promise<T>,
  ) {}

  get(): Promise<Reading<T>> {
    if (!this.latest || this.clock.elapsed() >= this.staleAt) {
      this.staleAt = Infinity;
      const reading = this.read()
        .then(
          (value) => ({ value }),
          (error: unknown) => ({ error: errorText(error) }),
        )
        .finally(() => (this.staleAt = this.clock.elapsed() + FRESH_MS));
      // The deadline is the reading's, so a part that hangs holds up one poll and not each.
      const late = (): Reading<T> => ({ error: `there was no answer within ${ANSWER_WITHIN_MS / 1000} s` });
      this.latest = this.clock.within(reading, ANSWER_WITHIN_MS, late);
    }
    return this.latest;
  }

  /** Makes the next caller read again, unless a reading is running. */
  expire(): void {
    if (this.staleAt !== Infinity) this.staleAt = 0;
  }
}

/** One connection, and the queues that the dashboard may touch through it. */
export class ServedConnection {
  private readonly status: SharedReading<Status>;
  private readonly outbox: SharedReading<OutboxStatus[]> | undefined;
  private readonly limits: SharedReading<LimitStatus[]> | undefined;
  private recurring: SharedReading<RecurringJobStatus[]> | undefined;

  constructor(readonly parts: ConnectionParts) {
    const { clock } = parts.host;
    const database = databaseOf(parts.host);
    this.status = new SharedReading(clock, () => parts.status.read());
    this.outbox = database && new SharedReading(clock, () => database.statuses());
    if (database && database.owner === undefined)
      this.limits = new SharedReading(clock, () => database.limits());
  }

  async overview(): Promise<ConnectionOverview> {
    const { host, isDatabaseOnly } = this.parts;
    // The jobs are known only once the app has been planned.
    const database = databaseOf(host);
    if (database && (database.owner === undefined || recurringOf(host)))
      this.recurring ??= new SharedReading(host.clock, () => database.jobs());
    const [status, outbox, recurring, limits] = await Promise.all([
      this.status.get(),
      this.outbox?.get(),
      this.recurring?.get(),
      this.limits?.get(),
    ]);
    const report = reportOf(host);
    const outages = isDatabaseOnly ? [] : [...report.outages];
    const failure = outbox?.error ?? recurring?.error;
    if (failure !== undefined && !outages.some(({ kind }) => kind === 'database'))
      outages.push({ kind: 'database', reason: failure });
    if (status.error !== undefined) outages.push({ kind: 'counts', reason: status.error });
    return {
      name: host.name,
      ...host.log.redactor.texts({ ...report, outages, outbox, recurring }, NAME_KEYS),
      status,
      limits: limits?.value,
      isDatabaseOnly,
      sagas: sagasOf(host).map(({ name }) => name),
    };
  }

  readStatus(): Promise<Reading<Status>> {
    return this.status.get();
  }

  /** Call it after a write, so that the next overview shows its effect. */
  changed(): void {
    this.status.expire();
    this.outbox?.expire();
    this.recurring?.expire();
  }

  /** The poison queue's name comes from the status, never from the request, which keeps other queues out of reach. */
  async locationOf(queue: string): Promise<PoisonLocation & { poisonQueue: string }> {
    const { value, error } = await this.status.get();
    if (!value) throw new HttpError(503, 'UNREACHABLE', error);
    const found = value.queues.find(({ name }) => name === queue);
    if (!found) throw new HttpError(404, 'NOT_FOUND', `This dashboard does not serve a queue "${queue}"`);
    if (found.poisonQueue === null) throw new HttpError(404, 'NOT_FOUND', `"${queue}" has no poison queue`);
    const ofApp = this.parts.queues?.find(({ name }) => name === queue);
    return { poisonQueue: found.poisonQueue, republishExchange: ofApp?.republishExchange };
  }
}
