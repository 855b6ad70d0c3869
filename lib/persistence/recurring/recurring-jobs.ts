import { Inject } from '@nestjs/common';
import { hasCode, RabbitError } from '../../primitives/errors.js';
import { demand, name as nameParser } from '../../primitives/option-parser.js';
import type { PublishReceipt } from '../../publishing/dispatcher.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import type { MessageWriter } from '../outbox/message-writer.js';
import { isAttended, type JobRow, type RecurringStore } from '../store/recurring-store.js';
import { databaseError } from '../store/store.js';
import type { Transactions } from '../store/transactions.js';
import { type RecurringJobStatus, recurringJobsOf } from '../views.js';
import { buildOccurrence, outboxKeyOf } from './occurrence.js';

/** What recurring jobs use of their connection's outbox. */
export interface RecurringDeps {
  readonly host: ExtensionHost;
  readonly owner: string;
  readonly store: RecurringStore;
  readonly writer: MessageWriter;
  readonly transactions: Transactions;
  /** A message has been added to the outbox. */
  written(): void;
}

/**
 * Shows and starts the recurring jobs of this service. Its methods reject with `DATABASE` when the database fails.
 *
 * @example
 * await jobs.trigger('payouts');
 */
export class RecurringJobs {
  /** @internal */
  constructor(private readonly deps: RecurringDeps) {}

  /**
   * Adds one run, behind any that is under way, and leaves the schedule as it is. It resolves when the run's message is
   * stored, and joins an open transaction as `Publisher` does. Rejects with `NOT_FOUND` when this app has no such job.
   */
  async trigger(name: string): Promise<PublishReceipt> {
    demand(nameParser, name, "The job's name");
    const { host, writer, transactions } = this.deps;
    const jobs = recurringJobsOf(host);
    const job = jobs.find((known) => known.name === name);
    if (!job) {
      const names = jobs.map((known) => known.name).join(', ') || 'none';
      throw new RabbitError('NOT_FOUND', `There is no recurring job "${name}"; this app has: ${names}`);
    }
    const message = await buildOccurrence(host, job, host.clock.delays().now(), true);
    await transactions
      .run((tx) => writer.addBuilt(tx, message, { key: outboxKeyOf(job) }))
      .catch((cause: unknown) => {
        throw hasCode(cause, 'CONFIG', 'DATABASE', 'TRANSACTION_ENDED')
          ? cause
          : databaseError(`The recurring job "${name}" cannot be triggered`, cause);
      });
    const { messageId, correlationId } = message.properties;
    return { messageId: messageId as string, correlationId: correlationId as string };
  }

  /** Each job's schedule, last run and next run, over all instances. */
  status(): Promise<RecurringJobStatus[]> {
    return readJobs(this.deps.store, this.deps.owner);
  }
}

/** A job that was removed from the code is listed for this long. */
const LISTED_MS = 7 * 86_400_000;

/** Without an owner, it gives the jobs of all. */
export async function readJobs(
  store: RecurringStore,
  owner: string | undefined,
): Promise<RecurringJobStatus[]> {
  const rows = await store.list(owner).catch((cause: unknown) => {
    throw databaseError('The recurring jobs cannot be read', cause);
  });
  return rows.flatMap(statusOf);
}

function statusOf(row: JobRow): RecurringJobStatus[] {
  const { owner, name, schedule, runs, isRunning, realNowMs } = row;
  if (!schedule || realNowMs - schedule.seenMs > LISTED_MS) return [];
  const { cron, timeZone, nextMs } = schedule;
  const { last = null, lastSuccessAt = null } = runs;
  const nextAt = isAttended(row) && nextMs !== null ? new Date(nextMs).toISOString() : null;
  const lastRun =
    last?.outcome === 'running' && !isRunning ? { ...last, outcome: 'interrupted' as const } : last;
  return [{ owner, name, cron, timeZone, nextAt, lastRun, lastSuccessAt }];
}

/** The injection token of a connection's `RecurringJobs`, for `app.get` and `overrideProvider`. */
export function getRecurringJobsToken(
  connection: string = DEFAULT_CONNECTION,
): typeof RecurringJobs | symbol {
  return connection === DEFAULT_CONNECTION
    ? RecurringJobs
    : Symbol.for(`nestjs-warren:RecurringJobs:${connection}`);
}

/** Injects the `RecurringJobs` of a named connection. */
export const InjectRecurringJobs = (connection?: string): PropertyDecorator & ParameterDecorator =>
  Inject(getRecurringJobsToken(connection));

/** Gives a connection's `RecurringDeps`, anywhere in the app. */
export const recurringDepsToken = (connection: string): symbol =>
  Symbol.for(`nestjs-warren:RecurringDeps:${connection}`);
