import { ignore } from '../../async/waiting.js';
import { adapt, guardQueries, hasMethods, type Loan, requireClient } from './adapter.js';
import type { AdapterOptions, Database } from './database.js';

/** The part of pg's `Pool` and `PoolClient` that runs statements. */
export interface PgQueryable {
  query(sql: string, values?: any[]): Promise<{ rows: any[] }>;
}

interface Client extends PgQueryable {
  getTransactionStatus?(): string | null;
  on(event: 'error', listener: () => void): unknown;
  off(event: 'error', listener: () => void): unknown;
  release(destroy?: boolean): void;
  end(): Promise<void>;
}

/** For `pg`. A transaction is a client on which `BEGIN` has run. */
export function fromPg(
  pool: PgQueryable & { connect(): Promise<unknown>; readonly idleCount: number },
  options: AdapterOptions<PgQueryable> = {},
): Database<PgQueryable> {
  requireClient(hasMethods(pool, 'query', 'connect') && 'idleCount' in pool, 'fromPg', 'a Pool');
  return adapt<PgQueryable>(
    'fromPg',
    {
      async query(sql, values, tx) {
        // An older pg does not know its status. The server refuses a savepoint outside a transaction.
        if (tx && !(tx as Client).getTransactionStatus) await tx.query('SAVEPOINT warren; RELEASE warren');
        return (await (tx ?? pool).query(sql, [...values])).rows;
      },
      isTransaction: (tx) =>
        hasMethods(tx, 'query', 'escapeLiteral') &&
        (!(tx as Client).getTransactionStatus || (tx as Client).getTransactionStatus?.() === 'T'),
      transaction: async (work) => inTransaction((await pool.connect()) as Client, work),
      lend: (tx) => lend(tx as Client),
    },
    options,
  );
}

async function inTransaction(client: Client, work: (tx: Client) => Promise<unknown>): Promise<void> {
  // A client that is checked out has no listener, so a lost connection would end the process.
  client.on('error', ignore);
  let isBroken = false;
  try {
    await client.query('BEGIN');
    await work(client);
    await client.query('COMMIT');
  } catch (error) {
    await client.query('ROLLBACK').catch(() => (isBroken = true));
    throw error;
  } finally {
    if (!isBroken) client.off('error', ignore);
    client.release(isBroken);
  }
}

function lend(client: Client): Loan<Client> {
  let isOpen = true;
  return {
    handle: guardQueries(client, () => isOpen),
    fail(isAborted) {
      isOpen = false;
      // A rollback would wait behind a running statement, and code with the bare client could write after it.
      if (isAborted) client.end().catch(ignore);
    },
    end: () => void (isOpen = false),
  };
}
