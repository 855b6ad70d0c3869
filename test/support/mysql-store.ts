import type { Socket } from 'node:net';
import type mysql from 'mysql2/promise';
import { fromMysql2 } from 'nestjs-warren/outbox';
import { expect } from 'vitest';
import { openStore } from '../../lib/persistence/module/stores.js';
import type { Clock } from '../../lib/primitives/clock.js';
import { inTransaction, testEngines } from './database.js';
import type { StoreUnderTest } from './store-rig.js';

export const mysqlEngines = testEngines.filter((engine) => engine !== 'postgres');

export function mysqlStoreOn(pool: mysql.Pool, clock: Clock, schema = 'warren'): StoreUnderTest {
  return {
    store: openStore(fromMysql2(pool), { schema, clock, idleMs: 0 }),
    inAppTransaction: (work) => inTransaction(pool, work),
    async disconnect(tx) {
      await expect((tx as mysql.PoolConnection).query('KILL CONNECTION_ID()')).rejects.toThrow();
    },
    async disconnectAtCommit(tx) {
      const { stream } = (tx as mysql.PoolConnection).connection as unknown as { stream: Socket };
      const write = stream.write.bind(stream);
      stream.write = (packet: Buffer) => (packet.includes('COMMIT') ? !stream.destroy() : write(packet));
    },
    async refuseWrites() {
      pool.on('acquire', (connection) => void connection.query('SET SESSION TRANSACTION READ ONLY'));
    },
  };
}
