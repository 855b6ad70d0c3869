import { RabbitError } from '../../primitives/errors.js';
import { demand, fields, integer, optionParser, type OptionParser } from '../../primitives/option-parser.js';
import type { StoredEnvelope } from '../../publishing/dispatcher.js';
import type { Attendance } from '../store/outbox-store.js';
import {
  type ListedRow,
  type MessageState,
  type OwnerCounts,
  SHOWN_ID_PATTERN,
} from '../store/status-store.js';
import { databaseError, type OperatorStore } from '../store/store.js';
import { parsedOrNull } from '../store/stored-text.js';
import {
  type OutboxBacklog,
  type OutboxMessage,
  type OutboxOperations,
  type OutboxStatus,
  unattendedProblem,
} from '../views.js';

const DEFAULT_LIMIT = 50;
const NO_MESSAGES = { backlog: 0, oldestAgeMs: 0, stuck: 0, scheduled: 0, leader: null };

const statusOptions = fields<{ limit?: number }>({ limit: integer(0, 10_000) });
export const rowId: OptionParser<string> = optionParser('the id of a row, as the status shows it', (value) =>
  typeof value === 'string' && SHOWN_ID_PATTERN.test(value) ? value : undefined,
);

interface Survey {
  readonly counts: readonly OwnerCounts[];
  readonly attendance: readonly Attendance[];
}

/** Reads and repairs the outbox tables, for an app and for the command line. */
export class OutboxInspector {
  constructor(private readonly store: OperatorStore) {}

  /** The operations on one owner's rows. */
  of(owner: string): OutboxOperations {
    return {
      gauges: async () =>
        backlogOf(owner, { counts: await explained(this.store.status.counts(owner, false)), attendance: [] }),
      status: async (options = {}) => {
        const { limit } = demand(statusOptions, options, 'outbox.status: ');
        return this.statusOf(owner, await this.survey(), limit);
      },
      retry: (id) => this.retry(owner, id),
      discard: (id) => this.discard(owner, id),
    };
  }

  /** The status of each owner that has messages or a relay. */
  async everyOwner(limit?: number): Promise<OutboxStatus[]> {
    const survey = await this.survey();
    const statuses: OutboxStatus[] = [];
    for (const { owner } of survey.counts) statuses.push(await this.statusOf(owner, survey, limit));
    return statuses;
  }

  async retry(owner: string | undefined, id: string): Promise<boolean> {
    requireRowId(id, 'retry');
    return explained(this.store.status.retry(owner, id));
  }

  async discard(owner: string | undefined, id: string): Promise<boolean> {
    requireRowId(id, 'discard');
    const { status } = this.store;
    return (await explained(status.discard(owner, id))) || explained(status.cancel(owner, id));
  }

  /** Takes an operator's word that `owner` uses the broker of `adopter`. Gives `false` when that one's is not known. */
  allowAdoption(owner: string, adopter: string): Promise<boolean> {
    return explained(this.store.leases.shareMarker(owner, adopter));
  }

  private async survey(): Promise<Survey> {
    const counts = await explained(this.store.status.counts(undefined, true));
    return { counts, attendance: await explained(this.store.leases.attendance()) };
  }

  private async statusOf(
    owner: string,
    survey: Survey,
    limit: number = DEFAULT_LIMIT,
  ): Promise<OutboxStatus> {
    const first = async (state: MessageState): Promise<ListedRow[]> =>
      limit === 0 ? [] : explained(this.store.status.messages(owner, state, { rows: limit }));
    const [stuck, scheduled] = [await first('stuck'), await first('scheduled')];
    return {
      ...backlogOf(owner, survey),
      stuckMessages: stuck.map((row) => ({
        ...messageOf(row),
        attempts: row.attempts,
        error: row.error!,
        waiting: row.waiting,
        createdAt: isoTime(row.createdMs!),
        retryAt: isoTime(row.dueMs!),
      })),
      scheduledMessages: scheduled.map((row) => ({
        ...messageOf(row),
        scheduleId: row.scheduleId,
        dueAt: isoTime(row.dueMs!),
      })),
      unattended: survey.counts
        .filter(({ leader }) => leader === null)
        .map((row) => backlogOf(row.owner, survey)),
    };
  }
}

/** `CONFIG` is the code of every wrong argument, but its usual text would blame the app's configuration. */
function requireRowId(id: unknown, method: string): void {
  if (rowId(id, '', []) !== undefined) return;
  const expected = 'a string as in outbox.status(), such as "1042-9f3a61c0", and not the messageId';
  throw new RabbitError('CONFIG', `The argument of outbox.${method}() must be the id of a row: ${expected}`);
}

export function explained<T>(query: Promise<T>): Promise<T> {
  return query.catch((cause: unknown) => {
    throw databaseError('The outbox cannot use its database', cause);
  });
}

function backlogOf(owner: string, { counts, attendance }: Survey): OutboxBacklog {
  const care = attendance.find((candidate) => candidate.owner === owner);
  return {
    owner,
    ...NO_MESSAGES,
    ...counts.find((candidate) => candidate.owner === owner),
    adoptedBy: care?.adopter ?? null,
    problem: care?.isOverdue ? unattendedProblem(owner) : null,
  };
}

export function messageOf({ id, key, envelope }: ListedRow): OutboxMessage {
  const stored = parsedOrNull<Partial<StoredEnvelope>>(envelope);
  const { exchange = '', routingKey = '', properties } = stored ?? {};
  return { id, messageId: properties?.messageId ?? null, exchange, routingKey, key };
}

const LAST_DATE_MS = 8.64e15;
export const isoTime = (epochMs: number): string =>
  new Date(Math.min(Math.round(epochMs), LAST_DATE_MS)).toISOString();
