import { outsideTransactions } from '../../store/transaction-contexts.js';
import { type Lease, type Pool, withoutProxy } from '../connection.js';
import { WatchedPool, watchOnce } from '../watched-pool.js';
import { type Mysql2Connection, mysql2Connections } from './mysql2-connection.js';

type Callback = (error: unknown, connection?: Mysql2Connection) => void;

/** What the module uses of a pool of mysql2's callback API. */
export interface Mysql2Pool extends Pick<Mysql2Connection, 'query' | 'escape'> {
  readonly config: { connectionLimit: number };
  readonly _allConnections: { readonly length: number };
  readonly _freeConnections: { readonly length: number };
  readonly _closed: boolean;
  getConnection: (callback: Callback) => void;
  promise(): unknown;
}

/** Takes a pool of either API. The older `mysql` package has one of the same shape, but no `execute`. */
export function mysql2PoolOf(value: unknown): Mysql2Pool | undefined {
  const pool = ((value as { pool?: unknown } | undefined)?.pool ?? value) as
    (Mysql2Pool & { execute?: unknown }) | undefined;
  return pool?._allConnections && typeof pool.execute === 'function' ? pool : undefined;
}

export function watchMysql2Pool(given: Mysql2Pool): WatchedPool {
  const pool = withoutProxy(given);
  return watchOnce(pool, () => {
    const getConnection = pool.getConnection.bind(pool);
    // When the pool drops a connection, it asks itself again for a caller that is waiting.
    const waiting = new WeakSet<Callback>();
    const ask = (callback: Callback): void => {
      waiting.add(callback);
      outsideTransactions(() => getConnection(callback));
    };
    const watched = new WatchedPool(poolOf(pool, ask), mysql2Connections);
    pool.getConnection = (callback) => {
      if (waiting.has(callback)) return ask(callback);
      const taken = watched.checkOut();
      if (taken)
        return void taken.then(
          (connection) => process.nextTick(callback, null, connection),
          (error: unknown) => process.nextTick(callback, error),
        );
      ask((error, connection) => {
        if (connection) mysql2Connections.adopt(connection);
        callback(error, connection);
      });
    };
    return watched;
  });
}

function poolOf(pool: Mysql2Pool, ask: Mysql2Pool['getConnection']): Pool<Mysql2Connection> {
  const take = (): Promise<Lease<Mysql2Connection>> =>
    new Promise((resolve, reject) =>
      ask((error, connection) => {
        if (!connection) return reject(error);
        const { release, destroy } = connection;
        resolve({ connection, release: (isReusable) => (isReusable ? release : destroy)?.call(connection) });
      }),
    );
  return {
    get size(): number {
      return pool.config.connectionLimit || Infinity;
    },
    get idleCount(): number {
      return pool._freeConnections.length;
    },
    get isFull(): boolean {
      return pool._allConnections.length === this.size && this.idleCount === 0;
    },
    get isEnded(): boolean {
      return pool._closed;
    },
    take,
    takeExtra() {
      pool.config.connectionLimit++;
      // The pool decides before `getConnection` returns whether it has room.
      const taken = take();
      pool.config.connectionLimit--;
      return taken;
    },
    releaseMembers: (release) => ({ release: () => release(true), destroy: () => release(false) }),
  };
}
