import { errorText } from '../logging/text.js';
import { RabbitError } from '../message/errors.js';
import { demand, fields, integer, type OptionParser, optionParser } from '../options/option-parser.js';
import type { StoredEnvelope } from '../publishing/stored-envelopes.js';
import type {
  OutboxBacklog,
  OutboxMessage,
  OutboxOperations,
  OutboxStatus,
} from '../runtime/outbox-status.js';
import type { SqlClient } from './sql/sql-client.js';
import { type CountsRow, type ListedRow, StatusQueries } from './sql/status-queries.js';

const DEFAULT_LIMIT = 50;

const statusOptions = fields<{ limit?: number }>({ limit: integer(0, 10_000) });
export const rowId: OptionParser<string> = optionParser('the id of a row, as the status shows it', (value) =>
  typeof value === 'string' && /^\d{1,18}$/.test(value) ? value : undefined,
);

/** Reads and repairs the outbox tables, for an app and for the command line. */
export class OutboxInspector {
  private readonly queries: StatusQueries;

  constructor(sql: SqlClient) {
    this.queries = new StatusQueries(sql);
  }

  /** The operations on one owner's rows. */
  of(owner: string): OutboxOperations {
    return {
      gauges: async () => backlogOf(owner, await explained(this.queries.counts(owner, false))),
      status: async (options = {}) => {
        const { limit } = demand(statusOptions, options, 'outbox.status: ');
        return this.statusOf(owner, await explained(this.queries.counts(undefined, true)), limit);
      },
      retry: (id) => this.retry(owner, id),
      discard: (id) => this.discard(owner, id),
    };
  }

  /** The status of each owner that has messages or a relay. */
  async everyOwner(limit?: number): Promise<OutboxStatus[]> {
    const counts = await explained(this.queries.counts(undefined, true));
    const statuses: OutboxStatus[] = [];
    for (const { owner } of counts) statuses.push(await this.statusOf(owner, counts, limit));
    return statuses;
  }

  async retry(owner: string | undefined, id: string): Promise<boolean> {
    requireRowId(id, 'retry');
    return explained(this.queries.retry(owner, id));
  }

  async discard(owner: string | undefined, id: string): Promise<boolean> {
    requireRowId(id, 'discard');
    return (
      (await explained(this.queries.discardStuck(owner, id))) ||
      explained(this.queries.discardScheduled(owner, id))
    );
  }

  private async statusOf(
    owner: string,
    counts: CountsRow[],
    limit: number = DEFAULT_LIMIT,
  ): Promise<OutboxStatus> {
    const stuck = await explained(this.queries.stuck(owner, limit));
    const scheduled = await explained(this.queries.scheduled(owner, limit));
    return {
      ...backlogOf(owner, counts),
      stuckMessages: stuck.map((row) => ({
        ...messageOf(row),
        attempts: Number(row.attempts),
        error: parsed(row.error) ?? '',
        waiting: Number(row.waiting),
        createdAt: isoTime(row.created),
        retryAt: isoTime(row.due),
      })),
      scheduledMessages: scheduled.map((row) => ({
        ...messageOf(row),
        scheduleId: parsed(row.name),
        dueAt: isoTime(row.due),
      })),
      unattended: counts.filter(({ leader }) => leader === null).map((row) => backlogOf(row.owner, counts)),
    };
  }
}

/** `CONFIG` is the code of every wrong argument, but its usual text would blame the app's configuration. */
function requireRowId(id: unknown, method: string): void {
  if (rowId(id, '', []) !== undefined) return;
  const expected = 'a string of digits, as in outbox.status(), and not the messageId';
  throw new RabbitError('CONFIG', `The argument of outbox.${method}() must be the id of a row: ${expected}`);
}

function explained<T>(query: Promise<T>): Promise<T> {
  return query.catch((cause: unknown) => {
    throw new RabbitError('UNREACHABLE', `The outbox cannot use its database: ${errorText(cause)}`, {
      cause,
    });
  });
}

function backlogOf(owner: string, counts: readonly CountsRow[]): OutboxBacklog {
  const row = counts.find((candidate) => candidate.owner === owner);
  return {
    owner,
    backlog: Number(row?.backlog ?? 0),
    oldestAgeMs: Math.round(Number(row?.age ?? 0)),
    stuck: Number(row?.stuck ?? 0),
    scheduled: Number(row?.scheduled ?? 0),
    leader: row?.leader ?? null,
  };
}

function messageOf({ id, key, envelope }: ListedRow): OutboxMessage {
  const { exchange = '', routingKey = '', properties } = parsed<Partial<StoredEnvelope>>(envelope) ?? {};
  return { id, messageId: properties?.messageId ?? null, exchange, routingKey, key: parsed(key) };
}

/** A row that was damaged by hand is stuck, and must still be listed so that it can be discarded. */
function parsed<T = string>(text: string | null): T | null {
  try {
    return JSON.parse(text ?? 'null') as T | null;
  } catch {
    return null;
  }
}

const LAST_DATE_MS = 8.64e15;
const isoTime = (epochMs: string): string =>
  new Date(Math.min(Math.round(Number(epochMs)), LAST_DATE_MS)).toISOString();
