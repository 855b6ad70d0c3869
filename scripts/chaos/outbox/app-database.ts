import mysql from 'mysql2/promise';
import { type Database, fromMysql2, fromPg } from 'nestjs-warren/outbox';
import pg from 'pg';
import { settings } from '../rig/app.js';
import { WRITE_TIMEOUT_MS } from './workload.js';

/** A pool or a connection of either driver. The run's statements suit both dialects, and have only its own values. */
export interface Handle {
  query(sql: string): Promise<unknown>;
}

interface AppDatabase {
  readonly pool: Handle;
  readonly database: Database<any>;
  /** Takes a connection for a transaction of the app's own. */
  connect(): Promise<{ tx: Handle; release: (isBroken: boolean) => void }>;
}

/** One writer runs BEGIN and COMMIT itself, so it needs deadlines of its own. All other apps rely on the library's. */
export const opensOwnTransactions: boolean = settings.name === 'writer-2';

function onPostgres(connectionString: string): AppDatabase {
  const pool = new pg.Pool({
    connectionString,
    application_name: settings.name,
    ...(opensOwnTransactions && {
      query_timeout: WRITE_TIMEOUT_MS,
      idle_in_transaction_session_timeout: WRITE_TIMEOUT_MS,
    }),
  });
  return {
    pool,
    database: fromPg(pool),
    async connect() {
      const tx = await pool.connect();
      return { tx, release: (isBroken) => tx.release(isBroken) };
    },
  };
}

function onMysql(url: string): AppDatabase {
  const uri = Object.assign(new URL(url), { username: settings.name }).href;
  const pool = mysql.createPool({ uri, allowPublicKeyRetrieval: true });
  if (opensOwnTransactions)
    pool.pool.on('connection', (it) => it.query(`SET wait_timeout = ${WRITE_TIMEOUT_MS / 1000}`, () => {}));
  return {
    pool,
    database: fromMysql2(pool),
    async connect() {
      const tx = await pool.getConnection();
      const { stream } = tx.connection as unknown as { stream: { destroy(error: Error): void } };
      const deadline = setTimeout(() => stream.destroy(new Error('no answer')), WRITE_TIMEOUT_MS);
      const release = (isBroken: boolean): void => {
        clearTimeout(deadline);
        if (isBroken) tx.destroy();
        else tx.release();
      };
      return { tx, release };
    },
  };
}

const url = settings.databaseUrl!;
export const appDatabase: AppDatabase = url.startsWith('mysql:') ? onMysql(url) : onPostgres(url);
