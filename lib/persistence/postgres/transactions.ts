import { AsyncResource } from 'node:async_hooks';
import { types } from 'node:util';
import { cleanScope } from '../../primitives/async.js';
import { configError, hasCode, ignore } from '../../primitives/errors.js';
import type { Database } from '../adapters/adapter.js';
import { DOOMED_COMMIT } from '../adapters/dialect.js';
import { cannotCommit } from '../adapters/loan.js';
import {
  databaseError,
  type InboxEntry,
  type OpenedTransaction,
  type TransactionEnd,
  type TransactionStore,
  type TransactionTerms,
} from '../store/store.js';
import { recordEntries } from './inbox.js';
import {
  escaped,
  type FirstStatement,
  limitColumns,
  Session,
  type SessionDeps,
  tighter,
  transactionId,
  type TransactionWork,
} from './session.js';
import { untraced } from './sql-client.js';

const TRIAL_TIMEOUT_MS = 60_000;

/** Rolls a trial back. */
const TRIAL_END = new Error('This transaction was only a trial');

/** Opens transactions through the app's own database library. */
export class PostgresTransactions implements TransactionStore {
  private verified: Promise<void> | undefined;
  private readonly questions = new WeakMap<object, Promise<string>>();

  constructor(private readonly deps: SessionDeps) {}

  get source(): object {
    return this.deps.driver?.pool ?? this.deps.database;
  }

  get capacity(): number | undefined {
    return this.deps.driver?.pool?.size;
  }

  run<T>(terms: TransactionTerms, work: TransactionWork<T>): Promise<TransactionEnd<T>> {
    return new Session(this.deps, terms).run(this.firstStatement(terms.entries), work);
  }

  /**
   * A handle must not work after its transaction, since a late write could then take effect twice, and the user's
   * `transaction` option must keep its rules.
   */
  verify(): Promise<void> {
    const ask = async (): Promise<void> => {
      const { database, driver } = this.deps;
      // The option may work only with a message's context. Then the library is tried without it.
      const runLate = await this.trial(undefined, database).catch((error: unknown) =>
        driver && !hasCode(error, 'CONFIG') ? this.trial(undefined) : Promise.reject(error),
      );
      if (!(await runLate().catch(ignore))) return;
      const clients =
        'use one of the adapters on a pg pool, or a Database whose handles refuse such statements';
      throw configError([
        `RabbitOutboxModule: this database client still runs statements on the handle of a transaction that has ended, so a write could take effect twice; ${clients}`,
      ]);
    };
    return (this.verified ??= cleanScope()
      .runInAsyncScope(ask)
      .catch((cause: unknown) => {
        if (hasCode(cause, 'CONFIG')) throw cause;
        this.verified = undefined;
        throw databaseError('A transaction cannot be opened', cause);
      }));
  }

  ambient(): unknown {
    return this.deps.driver?.ambient?.();
  }

  isOpen(handle: unknown): boolean {
    return this.deps.database.isTransaction(handle);
  }

  /**
   * Calls share a question until it is answered, since the transaction's end would be answered after it. A proxy may
   * stand for several transactions at once, so it shares none. What a handle of a user's own `Database` stands for is
   * unknown, so only calls that are made together share one.
   */
  idOf(tx: unknown): Promise<string> {
    const asked = this.questions.get(tx as object);
    if (asked) return asked;
    const question = transactionId(this.deps.sql, tx);
    if (types.isProxy(tx)) return question;
    this.questions.set(tx as object, question);
    const forget = (): void => void this.questions.delete(tx as object);
    void (this.deps.driver ? question : Promise.resolve()).then(forget, forget);
    return question;
  }

  async requireIntact(tx: unknown, id: string): Promise<void> {
    const present = await transactionId(this.deps.sql, tx).catch((cause: unknown) => {
      throw cannotCommit(cause);
    });
    if (present !== id) throw escaped();
  }

  /**
   * The server runs a held cursor's query at the `COMMIT`. After a statement that fails at once, the server would roll
   * back too, but most libraries would report a commit.
   */
  async failCommit(tx: unknown): Promise<void> {
    const { sql } = this.deps;
    const name = `warren_${sql.clock.newId().replaceAll('-', '')}`;
    await sql.rows(
      () => `DECLARE ${name} CURSOR WITH HOLD FOR SELECT current_setting('${DOOMED_COMMIT}')`,
      tx,
    );
  }

  /**
   * Opens a transaction and rolls it back, by default without the user's `transaction` option. The function that it
   * gives runs a statement on the handle, as work that has outlived the transaction would.
   */
  async trial(
    entry: InboxEntry | undefined,
    database: Database = this.deps.driver?.database() ?? this.deps.database,
  ): Promise<() => Promise<unknown>> {
    const limits = { signal: new AbortController().signal, timeoutMs: TRIAL_TIMEOUT_MS };
    const session = new Session({ ...this.deps, database }, limits);
    let runLate!: () => Promise<unknown>;
    const work = async ({ handle }: OpenedTransaction): Promise<never> => {
      runLate = AsyncResource.bind(() => transactionId(this.deps.sql, handle));
      throw TRIAL_END;
    };
    const end = await untraced(() => session.run(this.firstStatement(entry && [entry]), work));
    if (end.kind !== 'committed' && end.error !== TRIAL_END) throw end.loss ?? end.error;
    return runLate;
  }

  private firstStatement(entries: readonly InboxEntry[] | undefined): FirstStatement {
    const { sql, driver } = this.deps;
    if (!entries)
      return (tx, limits) =>
        sql.row<{ id: string }>(
          (statement) => `
        SELECT txid_current()::text AS id, ${limitColumns(statement, limits)},
          set_config('lock_timeout', ${tighter(statement, 'lock_timeout', limits.statementMs)}, true) AS lock`,
          tx,
        );
    return async (tx, limits) => {
      const { id, recorded } = await recordEntries(sql, tx, entries, limits);
      if (!driver?.library.isEmbedded) return { id, recorded };
      return { id, recorded: recorded.map(({ isNew }) => ({ isNew, record: undefined })) };
    };
  }
}
