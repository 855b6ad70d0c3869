import type { EventEmitter } from 'node:events';
import { ignore } from '../../../primitives/errors.js';
import { outsideTransactions } from '../../store/transaction-contexts.js';
import { type Lease, type Pool, withoutProxy } from '../connection.js';
import { WatchedPool, watchOnce } from '../watched-pool.js';
import type { PgClient } from './pg-client.js';
import { pgConnections } from './pg-connection.js';

type ConnectCallback = (error: unknown, client?: PgClient, release?: PgClient['release']) => void;

/** What the module uses of pg's `Pool`. */
export interface PgPool extends EventEmitter {
  readonly options: { max: number };
  readonly totalCount: number;
  readonly idleCount: number;
  readonly ending?: boolean;
  readonly _clients?: readonly (PgClient & { _connecting?: boolean })[];
  connect: (callback?: ConnectCallback) => unknown;
}

export function isPgPool(value: unknown): value is PgPool {
  const pool = value as Partial<PgPool> | undefined;
  return typeof pool?.connect === 'function' && typeof pool.on === 'function' && 'idleCount' in pool;
}

export function watchPgPool(given: PgPool): WatchedPool {
  const pool = withoutProxy(given);
  return watchOnce(pool, () => {
    const connect = pool.connect.bind(pool);
    const watched = new WatchedPool(poolOf(pool, connect as () => Promise<PgClient>), pgConnections);
    pool.connect = (callback) => {
      const taken = watched.checkOut();
      if (!taken) return outsideTransactions(() => connect(callback));
      if (!callback) return taken;
      return void taken.then(
        (client) => process.nextTick(callback, undefined, client, client.release),
        (error: unknown) => process.nextTick(callback, error, undefined, ignore),
      );
    };
    pool.on('error', ignore).on('acquire', pgConnections.adopt);
    return watched;
  });
}

function poolOf(pool: PgPool, connect: () => Promise<PgClient>): Pool<PgClient> {
  const take = (): Promise<Lease<PgClient>> =>
    connect().then((connection) => {
      const { release } = connection;
      return { connection, release: (isReusable) => release(!isReusable) };
    });
  return {
    get size(): number {
      return pool.options.max;
    },
    get idleCount(): number {
      return pool.idleCount;
    },
    get isFull(): boolean {
      return pool.totalCount === pool.options.max && pool.idleCount === 0;
    },
    get isEnded(): boolean {
      return pool.ending === true;
    },
    take,
    takeExtra() {
      pool.options.max++;
      // The pool decides before `connect` returns whether it has room.
      const taken = take();
      pool.options.max--;
      return taken;
    },
    dropUnfinishedConnects() {
      for (const client of pool._clients ?? []) if (client._connecting) pgConnections.destroy(client);
    },
    releaseMembers: (release) => ({ release: (error) => release(!error) }),
  };
}
