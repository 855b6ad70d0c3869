import { AsyncResource } from 'node:async_hooks';
import { types } from 'node:util';
import { cleanScope } from '../../primitives/async.js';
import { configError, hasCode, ignore } from '../../primitives/errors.js';
import {
  databaseError,
  type InboxEntry,
  type OpenedTransaction,
  type TransactionEnd,
  type TransactionStore,
  type TransactionTerms,
} from '../store/store.js';
import type { Database } from './adapter.js';
import { untraced } from './bounded-runner.js';
import { borrower, cannotCommit } from './loan.js';
import { escaped, Session, type SessionDeps, type TransactionWork } from './session.js';

const TRIAL_TIMEOUT_MS = 60_000;

/** Rolls a trial back. */
const TRIAL_END = new Error('This transaction was only a trial');

/** Opens transactions through the app's own database library. */
export class LibraryTransactions implements TransactionStore {
  private verified: Promise<void> | undefined;
  private readonly questions = new WeakMap<object, Promise<string>>();

  constructor(private readonly deps: SessionDeps) {}

  get source(): object {
    return this.deps.driver?.pool ?? this.deps.database;
  }

  get capacity(): number | undefined {
    const size = this.deps.driver?.pool?.size;
    return size === Infinity ? undefined : size;
  }

  run<T>(terms: TransactionTerms, work: TransactionWork<T>): Promise<TransactionEnd<T>> {
    return new Session(this.deps, terms).run(work);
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
        'use one of the adapters on a pool of pg or mysql2, or a Database whose handles refuse such statements';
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

  lastError(): unknown {
    const loan = borrower.getStore();
    return loan?.phase === 'lent' ? loan.lastError : undefined;
  }

  get resolve(): TransactionStore['resolve'] {
    return this.deps.driver?.library.resolve;
  }

  get flush(): TransactionStore['flush'] {
    return this.deps.driver?.library.flush;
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
    const question = this.deps.statements.idOf(tx);
    if (types.isProxy(tx)) return question;
    this.questions.set(tx as object, question);
    const forget = (): void => void this.questions.delete(tx as object);
    void (this.deps.driver ? question : Promise.resolve()).then(forget, forget);
    return question;
  }

  async requireIntact(tx: unknown, id: string): Promise<void> {
    const present = await this.deps.statements.idOf(tx).catch((cause: unknown) => {
      throw cannotCommit(cause);
    });
    if (present !== id) throw escaped();
  }

  failCommit(tx: unknown): Promise<void> {
    return this.deps.statements.failCommit(tx);
  }

  /**
   * Opens a transaction and rolls it back, by default without the user's `transaction` option. The function that it
   * gives runs a statement on the handle, as work that has outlived the transaction would.
   */
  async trial(
    entry: InboxEntry | undefined,
    database: Database = this.deps.driver?.database() ?? this.deps.database,
  ): Promise<() => Promise<unknown>> {
    const terms = {
      signal: new AbortController().signal,
      timeoutMs: TRIAL_TIMEOUT_MS,
      entries: entry && [entry],
    };
    const session = new Session({ ...this.deps, database }, terms);
    let runLate!: () => Promise<unknown>;
    const work = async ({ handle }: OpenedTransaction): Promise<never> => {
      runLate = AsyncResource.bind(() => this.deps.statements.idOf(handle));
      throw TRIAL_END;
    };
    const end = await untraced(() => session.run(work));
    if (end.kind !== 'committed' && end.error !== TRIAL_END) throw end.loss ?? end.error;
    return runLate;
  }
}
