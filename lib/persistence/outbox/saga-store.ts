import { hasCode, RabbitError } from '../../primitives/errors.js';
import { errorText } from '../../primitives/logging/text.js';
import type { SagaQueries } from '../postgres/saga-queries.js';
import type { ListedSaga, SagaId, SagaRow } from '../postgres/saga-row.js';
import type { SagaFilter, SagaReader, SagaRecord } from '../views.js';
import { databaseError } from './database-errors.js';
import type { MessageWriter } from './message-writer.js';
import { timeoutScheduleId } from './saga-names.js';

/** What a `@Saga` class knows about its rows. */
export interface SagaKind {
  /** Gives the state as a step would get it, and rejects when no step of this instance could run on it. */
  readState(row: SagaRow): Promise<unknown>;
  readonly listensTo: Readonly<Record<SagaRecord['status'], readonly string[]>>;
}

/** A record whose `state` is the stored JSON, and that state as the saga's class reads it. */
export interface ReadSaga {
  readonly record: SagaRecord;
  readonly state: unknown;
}

interface SagaStoreDeps {
  readonly queries: SagaQueries;
  readonly writer: Pick<MessageWriter, 'cancel'>;
  /** A read inside a transaction must use its handle, since the pool may have no other connection. */
  openHandle(): unknown;
  inTransaction<T>(work: (tx: unknown) => Promise<T>): Promise<T>;
}

const DEFAULT_LIMIT = 100;

/** Reads, aborts and deletes the sagas of one service, outside their steps. */
export class SagaStore {
  readonly reader: SagaReader = {
    find: async (name, key) => (await this.find({ name, key }))?.record,
    list: async (name, filter = {}) => (await this.list(name, filter)).map(({ record }) => record),
  };
  private readonly kinds = new Map<string, SagaKind>();
  /** The saga whose method is running in a transaction. That step will write the row again when it ends. */
  readonly stepping = new WeakMap<object, SagaId>();

  constructor(private readonly deps: SagaStoreDeps) {}

  define(name: string, kind: SagaKind): void {
    this.kinds.set(name, kind);
  }

  async find(id: SagaId): Promise<ReadSaga | undefined> {
    const row = await this.deps.queries.find(this.deps.openHandle(), id).catch(unreadable);
    return row && (await this.read(id.name, [row]))[0];
  }

  async list(name: string, filter: SagaFilter): Promise<ReadSaga[]> {
    const { status, olderThanMs = 0, limit = DEFAULT_LIMIT } = filter;
    const { queries } = this.deps;
    const tx = this.deps.openHandle();
    const rows: ListedSaga[] = [];
    for (const wanted of status ? [status] : (['running', 'completed'] as const))
      rows.push(
        ...(await queries.list(tx, name, wanted, olderThanMs, limit - rows.length).catch(unreadable)),
      );
    return this.read(name, rows);
  }

  /** The state and its version stay as they are, so this works on a row that this instance cannot read. */
  abort(id: SagaId, reason: string | undefined): Promise<boolean> {
    return this.end(id, 'aborted', async (tx, row) => {
      if (row.isCompleted) return false;
      const endedBy = { kind: 'abort', reason } as const;
      await this.deps.queries.save(
        tx,
        id,
        { ...row, timeouts: new Map(), isCompleted: true, endedBy },
        false,
      );
      return true;
    });
  }

  delete(id: SagaId): Promise<boolean> {
    return this.end(id, 'deleted', async (tx) => {
      await this.deps.queries.delete(tx, id);
      return true;
    });
  }

  /** Changes a saga under its row's lock, and so between two steps, and cancels its timeouts. */
  private async end(
    id: SagaId,
    verb: 'aborted' | 'deleted',
    change: (tx: unknown, row: SagaRow) => Promise<boolean>,
  ): Promise<boolean> {
    const { queries, writer } = this.deps;
    const refused = `The saga "${id.name}" with the key "${id.key}" cannot be ${verb}`;
    const work = async (tx: unknown): Promise<boolean> => {
      const stepping = this.stepping.get(tx as object);
      if (stepping?.name === id.name && stepping.key === id.key)
        throw new RabbitError('CONFIG', `${refused} by its own step; call saga.complete()`);
      const row = await queries.lock(tx, id);
      if (!row || !(await change(tx, row))) return false;
      for (const timeout of row.timeouts.keys()) await writer.cancel(tx, timeoutScheduleId(id, timeout));
      return true;
    };
    return this.deps.inTransaction(work).catch((cause: unknown) => {
      throw hasCode(cause, 'CONFIG', 'DATABASE', 'TRANSACTION_ENDED') ? cause : databaseError(refused, cause);
    });
  }

  private async read(name: string, rows: readonly ListedSaga[]): Promise<ReadSaga[]> {
    const kind = this.kinds.get(name);
    const undated = rows.flatMap(({ key, timeouts }) =>
      [...timeouts].flatMap(([timeout, { due }]) => (due ? [] : timeoutScheduleId({ name, key }, timeout))),
    );
    const scheduled = await this.deps.queries
      .scheduledTimes(this.deps.openHandle(), undated)
      .catch(unreadable);
    const sagas: ReadSaga[] = [];
    for (const row of rows) {
      const record = recordOf(name, row, kind, scheduled);
      try {
        sagas.push({ record, state: kind ? await kind.readState(structuredClone(row)) : row.state });
      } catch (error) {
        sagas.push({ record: { ...record, stateError: errorText(error) }, state: undefined });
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
