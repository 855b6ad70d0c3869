import { SagaRegistry, timeoutScheduleId } from '../sagas/sagas.js';
import type { ListedSaga } from '../store/saga-row.js';
import type { Cursor, Page, PagedSaga, SagaName } from '../store/status-store.js';
import { databaseError, type OperatorStore, type SagaStore } from '../store/store.js';
import { exactText } from '../store/stored-text.js';
import type { SagaRecord } from '../views.js';
import type { AbortResult } from './outcomes.js';
import { pagesOf, type ScanOptions } from './pages.js';

/** A saga with its stored state, and nothing masked. Without an app, `listensTo` is empty, since only its class knows. */
export interface BrowsedSaga extends SagaRecord, SagaName {
  /** Changes with each step. */
  readonly revision: string;
  /** The timeouts that have no scheduled message: it has left for the saga's queue, or an operator has cancelled it. */
  readonly unscheduled: readonly string[];
}

/** The service whose sagas are browsed from inside its app. */
export interface BrowsingApp {
  readonly owner: string;
  readonly registry: SagaRegistry;
}

/** The command does not know how long completed sagas are kept, so a row counts until it is pruned. */
const UNTIL_PRUNED_MS = 1000 * 365 * 86_400_000;

const unreadable = (cause: unknown): never => {
  throw databaseError('The sagas cannot be read', cause);
};

/** Pages through sagas and aborts them, without a transaction. In an app, it reaches only that service's sagas. */
export class SagaBrowser {
  constructor(
    private readonly store: OperatorStore,
    private readonly app?: BrowsingApp,
  ) {}

  /** The kinds that have rows. This may read the whole table. */
  names(): Promise<SagaName[]> {
    return this.store.status.sagaNames(this.app?.owner).catch(unreadable);
  }

  /** Every saga. The running ones of a kind come first, so that one which completes meanwhile is not missed. */
  async *scan(): AsyncGenerator<BrowsedSaga> {
    for (const kind of await this.names())
      for (const status of ['running', 'completed'] as const) yield* this.list(kind, status);
  }

  /** Running sagas come oldest first, and completed ones newest first. It holds one page in memory. */
  async *list(
    kind: SagaName,
    status: SagaRecord['status'],
    options: ScanOptions = {},
  ): AsyncGenerator<BrowsedSaga & { cursor: Cursor }> {
    if (!this.reaches(kind)) return;
    const read = (page: Page): Promise<PagedSaga[]> =>
      this.store.status.sagas(kind, status, page).catch(unreadable);
    for await (const rows of pagesOf(options, read, ({ state }) => exactText(state).length))
      for (const [index, saga] of (await this.described(kind, rows)).entries())
        yield { ...saga, cursor: rows[index]!.cursor };
  }

  async find(kind: SagaName, key: string): Promise<BrowsedSaga | undefined> {
    if (!this.reaches(kind)) return undefined;
    const row = await this.sagasOf(kind).find(undefined, { name: kind.name, key }).catch(unreadable);
    return row && (await this.described(kind, [row]))[0];
  }

  /** As `Sagas.abort`. With a `revision`, it leaves a saga alone that has changed since that was read. */
  async abort(
    kind: SagaName,
    key: string,
    { revision, reason }: { revision?: string; reason?: string },
  ): Promise<AbortResult> {
    const saga = await this.find(kind, key);
    if (saga?.status !== 'running') return saga ? 'completed' : 'missing';
    if ((revision ?? saga.revision) !== saga.revision) return 'changed';
    const id = { name: kind.name, key };
    const scheduleIds = saga.timeouts.map((timeout) => timeoutScheduleId(id, timeout));
    const isAborted = await this.store.status
      .abortSaga(kind.owner, id, {
        updatedMs: Number(saga.revision),
        endedBy: { kind: 'abort', reason },
        scheduleIds,
      })
      .catch((cause: unknown) => {
        throw databaseError('The database failed, so the saga may or may not have been aborted', cause);
      });
    return isAborted ? 'aborted' : this.abort(kind, key, { revision, reason });
  }

  private reaches({ owner }: SagaName): boolean {
    return (this.app?.owner ?? owner) === owner;
  }

  private sagasOf({ owner }: SagaName): SagaStore {
    return this.store.sagas(owner, UNTIL_PRUNED_MS);
  }

  private async described(kind: SagaName, rows: readonly ListedSaga[]): Promise<BrowsedSaga[]> {
    const { owner, name } = kind;
    const registry = this.app?.registry ?? new SagaRegistry(this.sagasOf(kind), { openHandle: undefined });
    const records = await registry.read(name, rows, 'stored');
    const idsOf = ({ key, timeouts }: SagaRecord): string[] =>
      timeouts.map((timeout) => timeoutScheduleId({ name, key }, timeout));
    const scheduled = await this.sagasOf(kind)
      .scheduledTimes(undefined, records.flatMap(idsOf))
      .catch(unreadable);
    return records.map((record, index) => {
      const ids = idsOf(record);
      const unscheduled = record.timeouts.filter((_, at) => !scheduled.has(ids[at]!));
      return { ...record, owner, name, revision: String(rows[index]!.updatedMs), unscheduled };
    });
  }
}
