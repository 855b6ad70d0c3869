import { Inject } from '@nestjs/common';
import { shortId } from '../../messages/ids.js';
import { errorText, hasCode, RabbitError } from '../../primitives/errors.js';
import { fitsShort } from '../../primitives/logging/text.js';
import { demand, fields, integer, name, oneOf, text } from '../../primitives/option-parser.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import type { MessageWriter } from '../outbox/message-writer.js';
import { databaseError, type ListedSaga, type SagaId, type SagaRow, type SagaStore } from '../store/store.js';
import type { Transactions } from '../store/transactions.js';
import type { SagaFilter, SagaReader, SagaRecord } from '../views.js';

export interface SagaAbortOptions {
  /** The reason is kept in the record's `endedBy`. */
  reason?: string;
}

const CENTURY_MS = 100 * 365 * 86_400_000;

const filterParser = fields<SagaFilter>({
  status: oneOf('running', 'completed'),
  olderThanMs: integer(0, CENTURY_MS),
  limit: integer(1, 10_000),
});
const abortParser = fields<SagaAbortOptions>({ reason: text });

/**
 * Reads and ends the sagas of this service. Its methods join an open transaction, as `Publisher` does, and
 * reject with `DATABASE` when the database fails.
 *
 * @example
 * const overdue = await sagas.list('checkout', { status: 'running', olderThanMs: 3_600_000 });
 */
export class Sagas {
  /** @internal */
  constructor(private readonly deps: SagaDeps) {}

  /**
   * Gives `undefined` for a saga that never started, or that completed more than `retentionMs` ago. Rejects with
   * `PRECONDITION_FAILED` when the state has a newer version or does not fit the schema.
   */
  async find<State = unknown>(saga: string, key: string | number): Promise<SagaRecord<State> | undefined> {
    const id = idOf(saga, key);
    const record = await this.deps.registry.reader().find(id.name, id.key);
    if (record?.stateError === undefined) return record as SagaRecord<State> | undefined;
    const message = `The saga with the key "${record.key}" cannot be read: ${record.stateError}`;
    throw new RabbitError('PRECONDITION_FAILED', message);
  }

  /** Running sagas come oldest first, and completed ones newest first. One that cannot be read has a `stateError`. */
  async list<State = unknown>(saga: string, filter: SagaFilter = {}): Promise<SagaRecord<State>[]> {
    demand(name, saga, "The saga's name");
    const records = await this.deps.registry.reader().list(saga, demand(filterParser, filter, 'filter'));
    return records as SagaRecord<State>[];
  }

  /**
   * Completes a running saga and cancels its timeouts. No method runs, so nothing is compensated, and later events
   * find a completed saga. Gives `false` when no saga is running for the key.
   */
  async abort(saga: string, key: string | number, options: SagaAbortOptions = {}): Promise<boolean> {
    const id = idOf(saga, key);
    const endedBy = { kind: 'abort', reason: demand(abortParser, options, 'options').reason } as const;
    return this.end(id, 'aborted', async (tx, row) => {
      if (row.isCompleted) return false;
      // The state and its version stay as they are, so this works on a row that this instance cannot read.
      await this.deps.store.save(tx, id, { ...row, timeouts: new Map(), isCompleted: true, endedBy }, false);
      return true;
    });
  }

  /** Removes a saga and its timeouts, so that its key can start again. Gives `false` when there is no such saga. */
  async delete(saga: string, key: string | number): Promise<boolean> {
    const id = idOf(saga, key);
    return this.end(id, 'deleted', (tx) => this.deps.store.delete(tx, id).then(() => true));
  }

  /** Changes a saga under its row's lock, and so between two steps, and cancels its timeouts. */
  private async end(
    id: SagaId,
    verb: 'aborted' | 'deleted',
    change: (tx: unknown, row: SagaRow) => Promise<boolean>,
  ): Promise<boolean> {
    const { store, writer, registry, transactions } = this.deps;
    const refused = `The saga "${id.name}" with the key "${id.key}" cannot be ${verb}`;
    const work = async (tx: unknown): Promise<boolean> => {
      const stepping = registry.stepping.get(tx as object);
      if (stepping?.name === id.name && stepping.key === id.key)
        throw new RabbitError('CONFIG', `${refused} by its own step; call saga.complete()`);
      const row = await store.lock(tx, id);
      if (!row || !(await change(tx, row))) return false;
      for (const timeout of row.timeouts.keys()) await writer.cancel(tx, timeoutScheduleId(id, timeout));
      return true;
    };
    return transactions.run(work).catch((cause: unknown) => {
      throw hasCode(cause, 'CONFIG', 'DATABASE', 'TRANSACTION_ENDED') ? cause : databaseError(refused, cause);
    });
  }
}

function idOf(saga: string, key: string | number): SagaId {
  return {
    name: demand(name, saga, "The saga's name"),
    key: demand(text, typeof key === 'number' || typeof key === 'bigint' ? String(key) : key, 'The key'),
  };
}

/** The injection token of a connection's `Sagas`, for `app.get` and `overrideProvider`. */
export function getSagasToken(connection: string = DEFAULT_CONNECTION): typeof Sagas | symbol {
  return connection === DEFAULT_CONNECTION ? Sagas : Symbol.for(`nestjs-warren:Sagas:${connection}`);
}

/** Injects the `Sagas` of a named connection. */
export const InjectSagas = (connection?: string): PropertyDecorator & ParameterDecorator =>
  Inject(getSagasToken(connection));

/** What a `@Saga` class knows about its rows. */
interface SagaKind {
  /** Gives the state as a step would get it, and rejects when no step of this instance could run on it. */
  readState(row: SagaRow): Promise<unknown>;
  readonly listensTo: Readonly<Record<SagaRecord['status'], readonly string[]>>;
}

/** What sagas use of their connection's outbox. */
export interface SagaDeps {
  readonly host: ExtensionHost;
  readonly owner: string;
  readonly store: SagaStore;
  readonly writer: MessageWriter;
  readonly transactions: Transactions;
  readonly registry: SagaRegistry;
}

/** Gives a connection's `SagaDeps`, anywhere in the app. */
export const sagaDepsToken = (connection: string = DEFAULT_CONNECTION): symbol =>
  Symbol.for(`nestjs-warren:SagaDeps:${connection}`);

const DEFAULT_LIMIT = 100;

/** Whether a record's `state` is the stored JSON, or that JSON as the saga's class reads it. */
type StateForm = 'stored' | 'read';

/** Knows the saga classes of one service, and reads their sagas outside a step. */
export class SagaRegistry {
  readonly kinds = new Map<string, SagaKind>();
  /** The saga whose method is running in a transaction. That step will write the row again when it ends. */
  readonly stepping = new WeakMap<object, SagaId>();

  constructor(
    private readonly store: SagaStore,
    /** A read inside a transaction must use its handle, since the pool may have no other connection. */
    private readonly transactions: Pick<Transactions, 'openHandle'>,
  ) {}

  reader(): SagaReader {
    const { store, transactions } = this;
    return {
      find: async (name, key) => {
        const row = await store.find(transactions.openHandle, { name, key }).catch(unreadable);
        return row && (await this.read(name, [row], 'read'))[0];
      },
      list: async (name, { status, olderThanMs = 0, limit = DEFAULT_LIMIT } = {}) => {
        const tx = transactions.openHandle;
        const rows: ListedSaga[] = [];
        for (const each of status ? [status] : (['running', 'completed'] as const))
          rows.push(
            ...(await store.list(tx, name, each, olderThanMs, limit - rows.length).catch(unreadable)),
          );
        return this.read(name, rows, 'read');
      },
    };
  }

  async read(name: string, rows: readonly ListedSaga[], form: StateForm): Promise<SagaRecord[]> {
    const kind = this.kinds.get(name);
    const undated = rows.flatMap(({ key, timeouts }) =>
      [...timeouts].flatMap(([timeout, { due }]) => (due ? [] : timeoutScheduleId({ name, key }, timeout))),
    );
    const scheduled = await this.store
      .scheduledTimes(this.transactions.openHandle, undated)
      .catch(unreadable);
    const sagas: SagaRecord[] = [];
    for (const row of rows) {
      const record = recordOf(name, row, kind, scheduled);
      try {
        const state = kind ? await kind.readState(structuredClone(row)) : row.state;
        sagas.push(form === 'read' ? { ...record, state } : record);
      } catch (error) {
        sagas.push({
          ...record,
          state: form === 'read' ? undefined : row.state,
          stateError: errorText(error),
        });
      }
    }
    return sagas;
  }
}

/** `scheduled` has the times of the timeouts that the row itself has none for. */
function recordOf(
  name: string,
  { key, state, version, timeouts, isCompleted, endedBy, startedMs, updatedMs }: ListedSaga,
  kind: SagaKind | undefined,
  scheduled: ReadonlyMap<string, number>,
): SagaRecord {
  const status = isCompleted ? 'completed' : 'running';
  const dueTimes = [...timeouts].flatMap(([timeout, { due }]) => {
    const atMs = due && 'atMs' in due ? due.atMs : scheduled.get(timeoutScheduleId({ name, key }, timeout));
    return atMs === undefined ? [] : [[timeout, new Date(atMs).toISOString()] as const];
  });
  return {
    key,
    status,
    state,
    version,
    timeouts: [...timeouts.keys()],
    dueAt: Object.fromEntries(dueTimes),
    listensTo: [...(kind?.listensTo[status] ?? [])],
    ...(endedBy && { endedBy }),
    startedAt: new Date(startedMs).toISOString(),
    updatedAt: new Date(updatedMs).toISOString(),
  };
}

function unreadable(cause: unknown): never {
  throw databaseError('The sagas cannot be read', cause);
}

// These names are stored in the outbox's tables, so they never change.

/** The outbox's ordering key for the messages of one saga. */
export function sagaOutboxKey({ name, key }: SagaId): string {
  return storedName([name, key]);
}

export function timeoutScheduleId({ name, key }: SagaId, timeout: string): string {
  return storedName([name, key, timeout]);
}

/** A name is hashed only when it is too long to stay readable. */
function storedName(parts: readonly string[]): string {
  const text = `saga ${JSON.stringify(parts)}`;
  return fitsShort(text) ? text : `saga ${shortId(text)}`;
}
