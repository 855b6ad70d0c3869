import type { MessageProperties } from '../../messages/message.js';
import { errorText } from '../../primitives/errors.js';
import { explained, isoTime, messageOf } from '../outbox/outbox-inspector.js';
import type { ListedRow, MessageState, Page } from '../store/status-store.js';
import type { OperatorStore } from '../store/store.js';
import { readEnvelope } from '../store/stored-text.js';
import type { OutboxMessage } from '../views.js';
import type { OutboxOutcome, OutboxVerb } from './outcomes.js';
import { pagesOf, type ScanOptions } from './pages.js';

/** A row of the outbox with all its content, and nothing masked. Its times are in ISO 8601. */
export interface OutboxRow extends OutboxMessage, Omit<ListedRow, 'envelope' | 'createdMs' | 'dueMs'> {
  readonly owner: string;
  readonly state: MessageState;
  readonly properties: MessageProperties;
  readonly createdAt: string | null;
  /** When a stuck message's next try, or a scheduled one's time, is due. */
  readonly dueAt: string | null;
}

/** In the order in which a message passes through them, so that a reader who follows it misses none that moves on. */
export const MESSAGE_STATES: readonly MessageState[] = ['scheduled', 'waiting', 'stuck'];

/** Pages through the outbox's rows and repairs them. Given an `owner`, it reaches no other's rows. */
export class OutboxBrowser {
  constructor(
    private readonly store: OperatorStore,
    private readonly owner?: string,
  ) {}

  /** The rows of one state, owner by owner. It holds one page in memory. */
  async *scan(
    state: MessageState,
    options: ScanOptions & { owner?: string } = {},
  ): AsyncGenerator<OutboxRow> {
    for (const owner of await this.owners(options.owner)) {
      const read = (page: Page): Promise<ListedRow[]> =>
        explained(this.store.status.messages(owner, state, page));
      for await (const page of pagesOf(options, read, ({ body }) => body.length))
        for (const row of page) yield outboxRow(owner, state, row);
    }
  }

  /** The row with this id, whichever state it is in now. A scheduled message gets a new id when it becomes due. */
  async find(id: string, ofOwner?: string): Promise<OutboxRow | undefined> {
    for (const owner of await this.owners(ofOwner))
      for (const state of ['waiting', 'stuck', 'scheduled'] as const) {
        const [row] = await explained(this.store.status.messages(owner, state, { rows: 1, bytes: 1 }, id));
        if (row) return outboxRow(owner, state, row);
      }
    return undefined;
  }

  /** Never rejects, and stops at the first failure of the database, or between two rows when `signal` aborts. */
  async act(verb: OutboxVerb, ids: readonly string[], signal?: AbortSignal): Promise<OutboxOutcome> {
    const outcome: Record<'done' | 'missing', string[]> = { done: [], missing: [] };
    const distinct = [...new Set(ids)];
    for (const [index, id] of distinct.entries()) {
      if (signal?.aborted) return { ...outcome, failure: { unknown: [], untouched: distinct.slice(index) } };
      try {
        const isDone = await this.store.status[verb](this.owner, id);
        outcome[isDone ? 'done' : 'missing'].push(id);
      } catch (error) {
        return {
          ...outcome,
          failure: {
            error: `The database failed: ${errorText(error)}`,
            unknown: [id],
            untouched: distinct.slice(index + 1),
          },
        };
      }
    }
    return outcome;
  }

  private async owners(wanted: string | undefined): Promise<string[]> {
    const only = this.owner ?? wanted;
    if (only !== undefined) return only === (wanted ?? only) ? [only] : [];
    return (await explained(this.store.leases.attendance())).map(({ owner }) => owner);
  }
}

function outboxRow(owner: string, state: MessageState, row: ListedRow): OutboxRow {
  const { envelope, createdMs, dueMs, ...stored } = row;
  return {
    ...stored,
    ...messageOf(row),
    owner,
    state,
    properties: propertiesIn(envelope, row.body),
    createdAt: createdMs === null ? null : isoTime(createdMs),
    dueAt: dueMs === null ? null : isoTime(dueMs),
  };
}

/** A row that was damaged by hand has none, and is still listed so that it can be discarded. */
function propertiesIn(envelope: string, body: Buffer): MessageProperties {
  try {
    return readEnvelope(envelope, body).properties;
  } catch {
    return {};
  }
}
