import type { Clock, Timer } from '../../primitives/clock.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import { type Database, Driver, type SqlValue, unlessAborted } from './adapter.js';
import type { Dialect } from './dialect.js';
import { borrower, Loan } from './loan.js';

export type Pace = 'slow' | 'urgent';
type Rows = readonly unknown[];

export interface StatementRunner {
  /** Without `tx`, the statement is a transaction of its own. */
  query(sql: string, values: readonly SqlValue[], tx?: unknown, pace?: Pace): Promise<Rows>;
  /** Gives the value of an expression that runs for every message, inside a transaction. */
  evaluate?(expression: string, values: SqlValue[], tx: unknown): Promise<unknown>;
}

/** How long the module waits for a connection, and then for the answer to one of its own statements. */
const CHECKOUT_MS = 30_000;
const ANSWER_MS = 10_000;
const SLOW_ANSWER_MS = 60_000;

/**
 * Calls `late` when a loan gets no connection in time, or then no answer. The connection is closed then, so the
 * pool gets a new one. Gives the function that ends the wait.
 */
export function awaitAnswer(
  loan: Loan,
  driver: Driver | undefined,
  late: (error: RabbitError) => void,
  answerMs: number = ANSWER_MS,
): () => void {
  let timer: Timer | undefined;
  const arm = (): void => {
    const { checkout } = loan;
    const bytesRead = checkout?.bytesRead();
    // Without a pool to watch, a wait for a connection cannot be told from a wait for an answer.
    const limitMs = checkout ? answerMs : driver?.pool ? CHECKOUT_MS : Math.max(answerMs, CHECKOUT_MS);
    const expire = (): void => {
      if (checkout?.bytesRead() !== bytesRead) return arm();
      const what = checkout || !driver?.pool ? 'the database did not answer' : 'the pool gave no connection';
      const error = new RabbitError('DATABASE', `${what} within ${limitMs} ms`);
      if (!checkout) driver?.pool?.dropUnfinishedConnects();
      late(error);
      loan.giveUp(error);
    };
    timer?.cancel();
    // The second timer lets a process that was frozen read its sockets first.
    timer = loan.clock.after(limitMs, () => (timer = loan.clock.after(1, expire)));
  };
  loan.onCheckout = arm;
  arm();
  return () => {
    loan.onCheckout = ignore;
    timer?.cancel();
  };
}

/** Gives each statement outside a transaction a deadline. One inside a transaction is under that transaction's. */
export class BoundedRunner implements StatementRunner {
  /** When this is set, each statement runs in a transaction that starts with it. */
  prelude: string | undefined;
  private readonly driver: Driver | undefined;
  /** A statement that missed its deadline may only be slow, so it gets longer until it has been quick again. */
  private readonly slow = new Set<string>();

  constructor(
    private readonly database: Database,
    private readonly dialect: Dialect,
    private readonly clock: Clock,
  ) {
    this.driver = Driver.of(database);
  }

  /** An app that has wrapped the adapter's `query` expects to see every statement there. */
  get evaluate(): StatementRunner['evaluate'] {
    const library = this.driver?.library;
    return library?.query === this.database.query ? library.evaluate : undefined;
  }

  query(sql: string, values: readonly SqlValue[], tx?: unknown, pace?: Pace): Promise<Rows> {
    return tx === undefined
      ? untraced(() => this.alone(sql, values, pace))
      : this.database.query(sql, values, tx);
  }

  private async alone(sql: string, values: readonly SqlValue[], pace?: Pace): Promise<Rows> {
    await this.driver?.watchPool(this.clock);
    const loan = new Loan(this.clock, this.dialect);
    loan.isUrgent = pace === 'urgent';
    const deadline = new AbortController();
    const answerMs = pace === 'slow' || this.slow.has(sql) ? SLOW_ANSWER_MS : ANSWER_MS;
    const stopWaiting = awaitAnswer(loan, this.driver, (error) => deadline.abort(error), answerMs);
    const startedAt = this.clock.elapsed();
    try {
      const rows = await unlessAborted(
        borrower.run(loan, () => this.send(sql, values, deadline.signal)),
        deadline.signal,
      );
      if (this.clock.elapsed() - startedAt < ANSWER_MS) this.slow.delete(sql);
      return rows;
    } catch (error) {
      if (deadline.signal.aborted) this.slow.add(sql);
      throw error;
    } finally {
      stopWaiting();
      loan.end();
    }
  }

  private async send(sql: string, values: readonly SqlValue[], signal: AbortSignal): Promise<Rows> {
    const { database, prelude } = this;
    if (!prelude) return database.query(sql, values);
    const work = async (tx: unknown): Promise<Rows> => {
      await database.query(prelude, [], tx);
      return database.query(sql, values, tx);
    };
    return (this.driver?.database() ?? database).transaction(work, { signal, timeoutMs: 0 });
  }
}

interface TraceContext {
  setValue(key: symbol, value: unknown): TraceContext;
}

interface TraceApi {
  readonly context?: { active(): TraceContext; with<T>(context: TraceContext, work: () => T): T };
}

/** OpenTelemetry shares both by their names, so that no package has to be imported. */
const API = Symbol.for('opentelemetry.js.api.1');
const SUPPRESS_TRACING = Symbol.for('OpenTelemetry SDK Context Key SUPPRESS_TRACING');

/** Keeps the module's own polling out of the app's traces, where each statement would be a trace of its own. */
export function untraced<T>(work: () => T): T {
  const context = (globalThis as { [API]?: TraceApi })[API]?.context;
  return context ? context.with(context.active().setValue(SUPPRESS_TRACING, true), work) : work();
}
