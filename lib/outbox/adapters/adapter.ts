import { configError, RabbitError } from '../../message/errors.js';
import { callable, demand, fields } from '../../options/option-parser.js';
import type { AdapterOptions, Database, TransactionLimits } from './database.js';
import { unlessAborted } from './unless-aborted.js';

/** A transaction's handle as the inbox lends it to a handler. */
export interface Loan<Tx> {
  readonly handle: Tx;
  /** The work has failed or was aborted, and may still be running. The library rolls back next. */
  fail?(isAborted: boolean): void;
  /** The transaction is over, and its connection may serve another. */
  end?(): void;
}

/** What differs between database libraries. */
export interface Library<Tx> extends Pick<Database<Tx>, 'query' | 'isTransaction'> {
  readonly transaction: NonNullable<AdapterOptions<Tx>['transaction']>;
  /** For a library whose handles would still write during or after the rollback. */
  lend?(tx: Tx): Loan<Tx>;
}

const optionsParser = fields<AdapterOptions<unknown>>({ transaction: callable() });

export function hasMethods(value: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (value as Record<string, unknown> | undefined)?.[name] === 'function');
}

export function requireClient(isUsable: boolean, adapter: string, expected: string): void {
  if (!isUsable) throw configError([`${adapter} takes ${expected}`]);
}

export function transactionEnded(): RabbitError {
  return new RabbitError('CLOSED', "The inbox's transaction has ended, so this statement was not run");
}

/** Adds what all adapters share: the `transaction` override, ending at an abort, and revoking the handle. */
export function adapt<Tx>(name: string, library: Library<Tx>, options: AdapterOptions<Tx>): Database<Tx> {
  demand(optionsParser, options, `${name}: `);
  const begin = options.transaction ?? library.transaction;

  async function transaction<T>(work: (tx: Tx) => Promise<T>, limits: TransactionLimits): Promise<T> {
    const { signal } = limits;
    let loan: Loan<Tx> | undefined;
    let ending: { value: T } | { error: unknown } | undefined;
    const run = async (tx: Tx): Promise<T> => {
      try {
        signal.throwIfAborted();
        if (!library.isTransaction(tx))
          throw configError([`${name}: the transaction option must call work with an open transaction`]);
        loan = library.lend?.(tx);
        ending = { value: await unlessAborted(work(loan?.handle ?? tx), signal) };
        return ending.value;
      } catch (error) {
        ending = { error };
        loan?.fail?.(signal.aborted);
        throw error;
      }
    };
    try {
      await begin(run, limits);
    } catch (error) {
      // A rollback that fails too must not hide why the work did.
      if (!ending || 'value' in ending) throw error;
    } finally {
      loan?.end?.();
    }
    if (!ending) throw configError([`${name}: the transaction option must call work, and await it`]);
    if ('error' in ending) throw ending.error;
    return ending.value;
  }

  return { query: library.query, isTransaction: library.isTransaction, transaction };
}

/** A view of `client` whose `query` works only while `allows` says so. */
export function guardQueries<Client extends object>(
  client: Client,
  allows: (statement: unknown) => boolean,
): Client {
  const query = (...args: unknown[]): unknown => {
    if (allows(args[0])) return (client as { query(...args: unknown[]): unknown }).query(...args);
    const callback = args.at(-1);
    if (typeof callback !== 'function') return Promise.reject(transactionEnded());
    return process.nextTick(callback, transactionEnded());
  };
  return new Proxy(client, { get: (target, key) => (key === 'query' ? query : Reflect.get(target, key)) });
}
