import type { Clock } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import { type Database, Driver } from '../adapters/adapter.js';
import { BoundedRunner, type StatementRunner } from '../adapters/bounded-runner.js';
import { borrower, transactionEnded } from '../adapters/loan.js';
import { hasErrno, mysqlDialect } from '../adapters/mysql/dialect.js';
import { type Guard, VISIT_PREFIX, visits } from '../adapters/mysql/guard.js';
import type { GuardedTransaction } from '../adapters/mysql/guarded-transaction.js';
import { Wire } from '../adapters/mysql/wire.js';
import type { ServerLimits, TransactionStatements } from '../adapters/session.js';
import { LibraryTransactions } from '../adapters/transaction-store.js';
import type { AppliedChange } from '../store/outbox-store.js';
import type { InboxEntry, OpenedTransaction } from '../store/store.js';
import { missingRecords, recordEntries } from './inbox.js';
import {
  afterRecording,
  BEFORE_RECORDING,
  setIdleLimit,
  setLimits,
  UNDO_IDLE_LIMIT,
  UNDO_LIMITS,
} from './server-limits.js';
import { SqlClient } from './sql-client.js';
import {
  DESCRIBE_SESSION,
  type SessionName,
  sessionOf,
  transactionIdOf,
  UnwatchedTransactions,
} from './unwatched.js';

const SYNTAX_ERROR = 1064;

/** The same object for all of one transaction, where it has `beforeCommit`. */
export interface OpenTransaction {
  readonly id: string | undefined;
  /** `step` runs inside the transaction, just before its commit. It is missing where the module does not see the commit. */
  readonly beforeCommit?: (step: (handle: unknown) => Promise<void>) => void;
  /** These three are those of `GuardedTransaction`, and are missing where the module does not see the statements. */
  readonly hasSavepoints?: boolean;
  defer?(step: () => Promise<void>, bytes: number): Promise<void>;
  writeDeferred?(): Promise<void>;
}

type Begun = Pick<OpenedTransaction, 'id' | 'recorded'>;
type FencedWork = (handle: unknown, open: OpenTransaction) => Promise<boolean>;

export class MysqlTransactions extends LibraryTransactions {
  /** Also takes the handles that `fence` gives. */
  readonly runner: StatementRunner;
  /** Runs `work` only inside the transaction that `OutboxStore.apply` means. When it rejects, that cannot commit. */
  readonly fence: MysqlStatements['fence'];

  constructor(database: Database, schema: string, clock: Clock, idleMs: number) {
    const bounded = new BoundedRunner(database, mysqlDialect, clock);
    const runner: StatementRunner = {
      query(sql, values, tx, pace) {
        if (tx instanceof Wire) return tx.query(sql, values);
        return tx === undefined ? bounded.query(sql, values, tx, pace) : unwatched.query(sql, values, tx);
      },
    };
    const sql = new SqlClient(runner, schema, clock);
    const emptyWrite = (tx: unknown): Promise<unknown> =>
      sql.change(({ table }) => `DELETE FROM ${table('inbox')} WHERE FALSE`, tx);
    const unwatched = new UnwatchedTransactions(database, bounded, clock, emptyWrite);
    const statements = new MysqlStatements(database, sql, unwatched, idleMs);
    super({ database, driver: Driver.of(database), dialect: mysqlDialect, statements, clock, idleMs });
    this.runner = runner;
    this.fence = statements.fence.bind(statements);
  }
}

/** Each method asks the guard of the handle's connection, or else the server. */
class MysqlStatements implements TransactionStatements {
  constructor(
    private readonly database: Database,
    private readonly sql: SqlClient,
    private readonly unwatched: UnwatchedTransactions,
    private readonly idleMs: number,
  ) {}

  begin(tx: unknown, limits: ServerLimits, entries: readonly InboxEntry[] | undefined): Promise<Begun> {
    const loan = borrower.getStore();
    const isRecording = entries !== undefined;
    const record = async (wire: Wire, id: string): Promise<Begun> => {
      const recorded = entries && (await recordEntries(this.sql, wire, entries, sessionOf(id).server));
      if (entries) await wire.query(afterRecording(limits));
      return { id, recorded };
    };
    const guarded = async (guard: Guard): Promise<Begun> => {
      const { transaction, wire } = guard;
      if (!transaction || !loan) throw transactionEnded();
      transaction.onEscape = () => (loan.hasEscaped = true);
      guard.session ??= (await wire.query(DESCRIBE_SESSION))[0] as SessionName;
      const key = `${limits.statementMs} ${limits.idleMs}`;
      if (guard.limits?.key !== key)
        await wire.query(setLimits(limits, isRecording, guard.limits !== undefined));
      else if (isRecording) await wire.query(BEFORE_RECORDING);
      // When the record fails, the short wait stays.
      guard.limits = { key: '', undo: UNDO_LIMITS };
      const begun = await record(wire, this.join(guard, transaction));
      guard.limits = { key, undo: UNDO_LIMITS };
      return begun;
    };
    return this.visit(tx, guarded, () =>
      this.unwatched.begin(tx, setLimits(limits, isRecording)).then(({ id, wire }) => record(wire, id)),
    );
  }

  around<T>(tx: unknown, work: () => Promise<T>): Promise<T> {
    return this.unwatched.around(tx, work);
  }

  /** Outside a transaction, each answer is a new one. */
  async idOf(tx: unknown): Promise<string> {
    const guarded = async (guard: Guard): Promise<string | undefined> => {
      const { transaction, wire } = guard;
      await wire.query('DO 0');
      transaction?.requireSound();
      return transaction && this.join(guard, transaction);
    };
    return (await this.visit(tx, guarded, () => this.unwatched.idOf(tx))) ?? this.sql.clock.newId();
  }

  async fence(tx: unknown, expectedId: string | undefined, work: FencedWork): Promise<AppliedChange> {
    const refused = (id: string | undefined): AppliedChange => ({
      transactionId: id ?? this.sql.clock.newId(),
      isDone: undefined,
    });
    const guarded = async (guard: Guard): Promise<AppliedChange> => {
      const { transaction, wire } = guard;
      const transactionId = transaction && this.join(guard, transaction);
      if (!transaction || !transactionId || transactionId !== (expectedId ?? transactionId))
        return refused(transactionId);
      transaction.requireSound();
      transaction.beforeLastSteps ??= () => this.limitIdleTime(guard);
      const isDone = await work(wire, transaction).catch((error: unknown) => {
        transaction.fail(error);
        throw error;
      });
      return { transactionId, isDone };
    };
    return this.visit(tx, guarded, async () =>
      expectedId === undefined
        ? refused(await this.unwatched.idOf(tx))
        : {
            transactionId: expectedId,
            isDone: await this.unwatched.fence(tx, expectedId, (wire) => work(wire, { id: expectedId })),
          },
    );
  }

  async isBusy(id: string): Promise<boolean> {
    const rows = await this.sql.rows(
      ({ bigint }) => `
        SELECT 'busy' AS state FROM information_schema.PROCESSLIST
        WHERE ID = ${bigint(sessionOf(id).id)} AND ID <> CONNECTION_ID() AND COMMAND <> 'Sleep'`,
    );
    return rows.length > 0;
  }

  /** A statement that nobody awaited may meet a deadlock just before the commit, which then commits nothing. */
  async hasCommitted({ recorded }: Begun): Promise<boolean> {
    const record = recorded?.find(({ isNew }) => isNew)?.record;
    return !record || (await missingRecords(this.sql, [record], record.server)).size === 0;
  }

  failCommit(tx: unknown): Promise<void> {
    return this.visit(
      tx,
      async (guard) => {
        if (guard.transaction) this.join(guard, guard.transaction);
        guard.transaction?.failCommit();
      },
      () => this.unwatched.failCommit(tx),
    );
  }

  /**
   * The app's own transaction is about to lock its keys' turns, which other keys share. If the process froze before its
   * commit, the server would by default keep those locks for eight hours.
   */
  private async limitIdleTime(guard: Guard): Promise<void> {
    if (guard.limits || this.idleMs === 0) return;
    await guard.wire.query(setIdleLimit(this.idleMs));
    guard.limits = { key: '', undo: UNDO_IDLE_LIMIT };
    // This takes its turn behind the commit.
    guard.undoLimits();
  }

  private join({ session }: Guard, transaction: GuardedTransaction): string {
    const serial = this.sql.clock.newId();
    return (transaction.id ??= session ? transactionIdOf(session, serial) : serial);
  }

  /** Runs `guarded` in the place of one statement on the handle, or else `unwatched`. */
  private async visit<T>(
    tx: unknown,
    guarded: (guard: Guard) => Promise<T>,
    unwatched: () => Promise<T>,
  ): Promise<T> {
    if (!Driver.of(this.database)?.pool) return unwatched();
    const word = VISIT_PREFIX + this.sql.clock.newId().replaceAll('-', '');
    let result: Promise<T> | undefined;
    visits.set(word, (guard) => (result = guarded(guard)).then(ignore));
    try {
      await this.database.query(word, [], tx);
    } catch (error) {
      // The handle may be from another pool than the adapter's.
      if (!result && !hasErrno(error, SYNTAX_ERROR)) throw error;
    } finally {
      visits.delete(word);
    }
    return result ?? unwatched();
  }
}
