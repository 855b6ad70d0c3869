import { cannotCommit } from '../../../../lib/persistence/adapters/loan.js';
import type {
  OpenedTransaction,
  RecordedEntry,
  TransactionEnd,
  TransactionFailure,
  TransactionTerms,
} from '../../../../lib/persistence/store/store.js';
import { ignore, RabbitError } from '../../../../lib/primitives/errors.js';
import { onAbort } from '../../../../lib/primitives/async.js';
import { ANSWER_MS, type Cut, type DatabaseClient } from './client.js';
import { isFailure } from './errors.js';
import { recordEntries } from './inbox.js';
import { ServerTransaction, type Statement } from './server-transaction.js';

const BEAT_MS = 3000;

/** The client's side of one transaction, from its checkout to its end. It is also the handle that the work gets. */
export class Session {
  /** From the start of the work until it ends or is aborted. */
  isOpen: boolean = false;
  /** Set to break the connection at the commit. */
  cut: Cut | undefined;
  private remote: ServerTransaction | undefined;
  private readonly stopping = new AbortController();
  /** The end of the last statement. It never rejects. */
  private tail: Promise<unknown> = Promise.resolve();
  private unanswered: number = 0;
  private hasBegun: boolean = false;
  private hasAskedToCommit: boolean = false;
  private isOver: boolean = false;
  /** The first error of a statement, after which the transaction cannot commit. */
  private failure: unknown;
  private loss: unknown;

  constructor(
    private readonly client: DatabaseClient,
    private readonly terms: TransactionTerms,
    private readonly idleMs: number,
  ) {}

  async run<T>(work: (opened: OpenedTransaction) => Promise<T>): Promise<TransactionEnd<T>> {
    const { client, stopping } = this;
    const { signal } = this.terms;
    const stop = (): void => stopping.abort(signal.reason);
    if (signal.aborted) stop();
    const unwatch = onAbort(signal, stop);
    try {
      stopping.signal.throwIfAborted();
      await client.checkOut(stopping.signal);
      return { kind: 'committed', value: await this.transact(work).finally(() => client.checkIn()) };
    } catch (error) {
      return { kind: this.kindOf(error), error, loss: this.loss };
    } finally {
      unwatch();
    }
  }

  /** Runs a statement after the earlier ones. */
  query<T>(statement: Statement<T>): Promise<T> {
    if (this.isOpen) return this.send(() => this.remote!.execute(statement), Infinity);
    return Promise.reject(new RabbitError('TRANSACTION_ENDED', 'The transaction of this handle has ended'));
  }

  private async transact<T>(work: (opened: OpenedTransaction) => Promise<T>): Promise<T> {
    const { client } = this;
    const { signal } = this.stopping;
    client.sessions.add(this);
    // Only a process that is frozen or cut off leaves its transaction idle.
    const pulse = client.process.clock.every(BEAT_MS, () => {
      if (this.unanswered === 0) this.query(ignore).catch(ignore);
    });
    try {
      const value = await new Promise<T>((resolve, reject) => {
        signal.throwIfAborted();
        onAbort(signal, () => {
          this.isOpen = false;
          reject(signal.reason);
        });
        this.perform(work).then(resolve, reject);
      });
      signal.throwIfAborted();
      if (this.failure) throw cannotCommit(this.failure);
      this.hasAskedToCommit = true;
      await this.send(() => this.remote!.commit(), Infinity, this.cut ?? client.cutFor('lostCommits'));
      return value;
    } catch (error) {
      await this.rollBack();
      throw error;
    } finally {
      pulse.cancel();
      client.sessions.delete(this);
    }
  }

  private async perform<T>(work: (opened: OpenedTransaction) => Promise<T>): Promise<T> {
    const { signal } = this.stopping;
    const recorded = await this.send(() => this.begin(), ANSWER_MS);
    signal.throwIfAborted();
    this.hasBegun = this.isOpen = true;
    try {
      return await work({ handle: this, id: this.remote!.id, signal, isInContext: false, recorded });
    } finally {
      this.isOpen = false;
      await this.tail;
    }
  }

  /** Runs on the server. */
  private begin(): Promise<RecordedEntry[] | undefined> | undefined {
    const { server, process } = this.client;
    const { entries, timeoutMs } = this.terms;
    if (this.isOver) return undefined;
    this.remote = new ServerTransaction(server, process.name, { timeoutMs, idleMs: this.idleMs });
    return this.remote.execute((transaction) => entries && recordEntries(transaction, entries));
  }

  /** Cancels a statement that is running. If the server cannot be reached, it ends the session once that is idle. */
  private async rollBack(): Promise<void> {
    this.isOver = true;
    const done = this.client.exchange(() => this.remote?.rollBack(), ANSWER_MS);
    if (this.loss) done.catch(ignore);
    else await done.catch((error: unknown) => void (this.loss ??= error));
  }

  private send<T>(request: () => T | Promise<T>, patienceMs: number, cut?: Cut): Promise<T> {
    this.unanswered++;
    const answer = this.tail.then(() => {
      if (this.loss) throw this.loss;
      return this.client.exchange(request, patienceMs, cut);
    });
    this.tail = answer.then(
      () => this.unanswered--,
      (error: unknown) => {
        this.unanswered--;
        if (this.isOver) return;
        this.failure ??= error;
        if (isFailure(error, 'lost', 'silent', 'read-only')) this.loss ??= error;
        if (isFailure(error, 'silent')) this.stopping.abort(error);
      },
    );
    return answer;
  }

  private kindOf(error: unknown): TransactionFailure['kind'] {
    const { loss, failure } = this;
    if (loss && this.hasAskedToCommit) return 'in-doubt';
    if (loss) return isFailure(loss, 'read-only') ? 'read-only' : 'away';
    if (isFailure(failure, 'conflict')) return 'conflict';
    if (this.hasBegun) return 'rolled-back';
    return isFailure(error, 'lock-timeout') ? 'busy' : 'away';
  }
}

/** Runs a statement on the handle of a transaction. */
export function query<T>(handle: unknown, statement: Statement<T>): Promise<T> {
  return (handle as Session).query(statement);
}
