import { describe } from 'vitest';
import { DatabaseClient } from '../../../scripts/simulation/database/store/client.js';
import { memoryStore } from '../../../scripts/simulation/database/store/memory-store.js';
import { DatabaseServer } from '../../../scripts/simulation/database/store/server.js';
import { query, type Session } from '../../../scripts/simulation/database/store/session.js';
import { storeContract } from '../../support/store-contract.js';

describe('the store in memory', () => {
  storeContract(async (clock) => {
    const server = new DatabaseServer(clock);
    const process = { name: 'test', clock, isAlive: true, enter: (task: () => void) => task() };
    const store = memoryStore(new DatabaseClient(server, process, { poolSize: 10, latencyMs: 0 }), 0);
    return {
      store,
      async inAppTransaction(work) {
        const terms = { signal: new AbortController().signal, timeoutMs: 0 };
        const end = await store.transactions.run(terms, ({ handle }) => work(handle));
        if (end.kind !== 'committed') throw end.error;
      },
      disconnect: (tx) => query(tx, (transaction) => transaction.disconnect('the test cuts it')),
      disconnectAtCommit: async (tx) => void ((tx as Session).cut = 'after'),
      refuseWrites: async () => void (server.troubles.readOnly = 1),
    };
  });
});
