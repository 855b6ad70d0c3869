import type { Socket } from 'node:net';
import type mysql from 'mysql2/promise';
import { fromMysql2 } from 'nestjs-warren/outbox';
import { afterAll, beforeAll, describe, expect } from 'vitest';
import { openStore } from '../../../lib/persistence/module/stores.js';
import { inTransaction, openDatabase, openMysqlPool, testEngines } from '../../support/database.js';
import { storeContract } from '../../support/store-contract.js';
import type { StoreFactory } from '../../support/store-rig.js';

describe.each(testEngines.filter((engine) => engine !== 'postgres'))('the store on %s', (engine) => {
  let database: Awaited<ReturnType<typeof openDatabase>>;
  let schemas = 0;
  beforeAll(async () => void (database = await openDatabase(engine)));
  afterAll(() => database.drop());

  const create: StoreFactory = async (clock) => {
    const pool = openMysqlPool(database.url);
    return {
      store: openStore(fromMysql2(pool), { schema: `store_${++schemas}`, clock, idleMs: 0 }),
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
  };

  storeContract(create);
});
