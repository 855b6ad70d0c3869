import type { EventEmitter } from 'node:events';
import { RabbitError } from '../../../primitives/errors.js';
import { outsideTransactions } from '../../store/transaction-contexts.js';
import { hasMethods } from '../adapter.js';
import type { Pool } from '../connection.js';
import { WatchedPool, watchOnce } from '../watched-pool.js';
import { type MariadbConnection, mariadbConnections, openLike } from './mariadb-connection.js';

type Callback = (error: unknown, connection?: MariadbConnection) => void;

/** What the module uses of the mariadb driver's inner pool, which its promise and callback APIs wrap. */
export interface MariadbPool extends EventEmitter {
  readonly opts: { readonly connectionLimit: number };
  readonly closed: boolean;
  activeConnections(): number;
  idleConnections(): number;
  getConnection: (request: object, callback: Callback) => void;
  release: (connection: MariadbConnection) => void;
}

export function isMariadbPool(value: unknown): value is MariadbPool {
  return hasMethods(value, 'getConnection', 'release', 'idleConnections');
}

export function watchMariadbPool(pool: MariadbPool): WatchedPool {
  return watchOnce(pool, () => {
    const [getConnection, release] = [pool.getConnection.bind(pool), pool.release.bind(pool)];
    const watched = new WatchedPool(poolOf(pool, getConnection), mariadbConnections);
    pool.getConnection = (request, callback) => {
      const taken = watched.checkOut();
      if (taken) return void taken.then((connection) => callback(null, connection), callback);
      outsideTransactions(() =>
        getConnection(request, (error, connection) => {
          if (connection) mariadbConnections.adopt(connection);
          callback(error, connection);
        }),
      );
    };
    pool.release = (connection) => (watched.checkIn(connection, true) ? undefined : release(connection));
    // The guard must be in place before `findHiddenPool` looks at a connection, or it would replace that one's methods.
    pool.on('acquire', (connection: MariadbConnection) => mariadbConnections.adopt(connection, true));
    return watched;
  });
}

function poolOf(pool: MariadbPool, getConnection: MariadbPool['getConnection']): Pool<MariadbConnection> {
  let latest: MariadbConnection | undefined;
  return {
    get size(): number {
      return pool.opts.connectionLimit;
    },
    get idleCount(): number {
      return pool.idleConnections();
    },
    get isFull(): boolean {
      return pool.activeConnections() >= this.size;
    },
    get isEnded(): boolean {
      return pool.closed;
    },
    take: () =>
      new Promise((resolve, reject) =>
        getConnection({}, (error, connection) => {
          if (!connection) return reject(error);
          const { release } = (latest = connection);
          // The pool drops a connection by itself when that is closed.
          resolve({ connection, release: (isReusable) => (isReusable ? release() : undefined) });
        }),
      ),
    async takeExtra() {
      if (!latest) throw new RabbitError('DATABASE', 'the pool has given no connection yet');
      return { connection: await openLike(latest), release: () => undefined };
    },
    releaseMembers: (release) => ({
      release(callback) {
        release(true);
        callback?.();
      },
    }),
  };
}
