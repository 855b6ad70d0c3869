import type { EventEmitter } from 'node:events';
import { ignore } from '../../../primitives/errors.js';
import { outsideTransactions } from '../../store/transaction-contexts.js';
import { WatchedPool, watchOnce } from '../watched-pool.js';
import { adoptedBy, type BareDriver } from './drivers.js';

/** What the module uses of the package sequelize-pool. */
export interface SequelizePool {
  readonly maxSize: number;
  readonly available: number;
  readonly using: number;
  readonly _draining: boolean;
  readonly _factory: {
    create: () => Promise<EventEmitter>;
    destroy(connection: EventEmitter): Promise<unknown>;
  };
  acquire: () => Promise<EventEmitter>;
  release: (connection: EventEmitter) => void;
  destroy: (connection: EventEmitter) => Promise<void>;
}

export function watchSequelizePool(pool: SequelizePool, driver: BareDriver): WatchedPool {
  return watchOnce(pool, () => {
    const [acquire, release, destroy] = [
      pool.acquire.bind(pool),
      pool.release.bind(pool),
      pool.destroy.bind(pool),
    ];
    const { _factory: factory } = pool;
    const watched = new WatchedPool(
      {
        get size(): number {
          return pool.maxSize;
        },
        get idleCount(): number {
          return pool.available;
        },
        get isFull(): boolean {
          return pool.using >= pool.maxSize;
        },
        get isEnded(): boolean {
          return pool._draining;
        },
        async take() {
          const connection = await acquire();
          return {
            connection,
            release: (isReusable) =>
              isReusable ? release(connection) : void destroy(connection).catch(ignore),
          };
        },
        // The pool itself would give a further connection to the borrower that has waited longest.
        async takeExtra() {
          const connection = await factory.create();
          return { connection, release: () => void factory.destroy(connection).catch(ignore) };
        },
        dropUnfinishedConnects: makeAbandonable(factory),
      },
      driver.connections,
    );
    pool.acquire = () => watched.checkOut() ?? outsideTransactions(acquire).then(adoptedBy(driver));
    pool.release = (connection) => {
      if (!watched.checkIn(connection, true)) outsideTransactions(() => release(connection));
    };
    pool.destroy = async (connection) => {
      if (!watched.checkIn(connection, false)) await outsideTransactions(() => destroy(connection));
    };
    return watched;
  });
}

/** Sequelize sets no deadline for a new connection. The function that this gives frees the places of those under way. */
function makeAbandonable(factory: SequelizePool['_factory']): () => void {
  const { create } = factory;
  const unfinished = new Set<(error: Error) => void>();
  factory.create = () =>
    new Promise((resolve, reject) => {
      unfinished.add(reject);
      create()
        .then((connection) => (unfinished.has(reject) ? resolve(connection) : factory.destroy(connection)))
        .catch(reject)
        .finally(() => unfinished.delete(reject));
    });
  return () => {
    for (const reject of unfinished) reject(new Error('The database did not answer a new connection'));
    unfinished.clear();
  };
}
