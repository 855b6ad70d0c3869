import type { EventEmitter } from 'node:events';
import { ignore } from '../../../primitives/errors.js';
import { outsideTransactions } from '../../store/transaction-contexts.js';
import type { Lease } from '../connection.js';
import { WatchedPool, watchOnce } from '../watched-pool.js';
import { adoptedBy, type BareDriver } from './drivers.js';

/** Knex drops a connection with this mark when the pool next offers it. */
type Connection = EventEmitter & { __knex__disposed?: unknown };

/** What the module uses of tarn, which is the pool of Knex. */
export interface TarnPool {
  readonly max: number;
  readonly destroyed: boolean;
  acquire: () => { promise: Promise<Connection> };
  release: (connection: Connection) => boolean;
  numFree(): number;
  numUsed(): number;
  creator(done: (error: unknown, connection: Connection) => void): Promise<Connection> | undefined;
  destroyer(connection: Connection): unknown;
}

/** `isReplaced` says that the library has gone on to another pool without ending this one. */
export function watchTarnPool(pool: TarnPool, driver: BareDriver, isReplaced: () => boolean): WatchedPool {
  return watchOnce(pool, () => {
    const acquire = pool.acquire.bind(pool);
    const release = pool.release.bind(pool);
    const watched = new WatchedPool<Connection>(
      {
        get size(): number {
          return pool.max;
        },
        get idleCount(): number {
          return pool.numFree();
        },
        get isFull(): boolean {
          return pool.numUsed() >= pool.max;
        },
        get isEnded(): boolean {
          return pool.destroyed || isReplaced();
        },
        async take() {
          // The pool would leave the request waiting until its timeout.
          if (pool.destroyed) throw new Error('the client has been destroyed');
          const connection = await acquire().promise;
          const giveBack = (isReusable: boolean): void => {
            if (!isReusable) connection.__knex__disposed ??= 'nestjs-warren has closed the connection';
            release(connection);
          };
          return { connection, release: giveBack };
        },
        takeExtra: () => createBeside(pool),
      },
      driver.connections,
    );
    pool.acquire = () => {
      const taken = watched.checkOut();
      if (taken) return { promise: taken };
      const pending = outsideTransactions(acquire);
      return Object.assign(pending, { promise: pending.promise.then(adoptedBy(driver)) });
    };
    pool.release = (connection) =>
      watched.checkIn(connection, !connection.__knex__disposed) ||
      outsideTransactions(() => release(connection));
    return watched;
  });
}

/** The pool itself would give a further connection to the borrower that has waited longest. */
async function createBeside(pool: TarnPool): Promise<Lease<Connection>> {
  const connection = await new Promise<Connection>((resolve, reject) => {
    pool.creator((error, created) => (error ? reject(error) : resolve(created)))?.then(resolve, reject);
  });
  return { connection, release: () => void Promise.resolve(pool.destroyer(connection)).catch(ignore) };
}
