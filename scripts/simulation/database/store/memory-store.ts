import {
  databaseError,
  type SchemaStore,
  type Store,
  type TransactionStore,
} from '../../../../lib/persistence/store/store.js';
import { configError, RabbitError } from '../../../../lib/primitives/errors.js';
import type { DatabaseClient } from './client.js';
import { inboxStore } from './inbox.js';
import { leaseStore } from './leases.js';
import { limitStore } from './limits.js';
import { outboxStore } from './outbox.js';
import { recurringStore } from './recurring.js';
import { MemoryRelayStore } from './relay.js';
import { sagaStore } from './sagas.js';
import { query, Session } from './session.js';
import { statusStore } from './status.js';
import type { Table } from './tables.js';

const VERSION = 1;

/** One process's `Store` on a database in memory. The server ends a transaction that is idle for `idleMs`, unless that is 0. */
export function memoryStore(client: DatabaseClient, idleMs: number): Store {
  const { server } = client;
  const prune = <Row>(table: Table<Row>, isExpired: (row: Row) => boolean, limit: number): number => {
    const expired = [...table.committed]
      .filter(([key, row]) => isExpired(row) && !server.locks.isTaken(table.lockOf(key)))
      .slice(0, limit);
    for (const [key] of expired) table.committed.delete(key);
    return expired.length;
  };
  return {
    schema: schemaStore(client),
    transactions: transactionStore(client, idleMs),
    leases: leaseStore(client),
    status: statusStore(client),
    limits: limitStore(client),
    recurring: recurringStore(client),
    outbox: outboxStore,
    relay: (owner) => new MemoryRelayStore(client, owner),
    inbox: () => inboxStore(client),
    sagas: (owner, retentionMs) => sagaStore(client, owner, retentionMs),
    prepare: () => client.read(() => undefined).catch(unreachable),
    prune: (kind, owner, retentionMs, limit) =>
      client.write(({ inbox, sagas }) => {
        const isOld = (sinceMs = Infinity): boolean => sinceMs <= server.now - retentionMs;
        return kind === 'inbox'
          ? prune(inbox, (row) => row.owner === owner && isOld(row.handledMs), limit)
          : prune(sagas, (row) => row.owner === owner && isOld(row.completedMs), limit);
      }),
  };
}

function schemaStore(client: DatabaseClient): SchemaStore {
  return {
    version: VERSION,
    migrate: () =>
      client
        .read((tables) => {
          const found = tables.version;
          if (found < VERSION) client.server.requireWritable();
          tables.version = VERSION;
          return found;
        })
        .catch(unreachable),
    async requireMigrated() {
      const found = await client.read(({ version }) => version).catch(unreachable);
      if (found < VERSION) throw configError(["The outbox's tables are not migrated"]);
    },
  };
}

function transactionStore(client: DatabaseClient, idleMs: number): TransactionStore {
  const idOf = (handle: unknown): Promise<string> => query(handle, ({ id }) => id);
  return {
    source: client,
    capacity: client.options.poolSize,
    run: (terms, work) => new Session(client, terms, idleMs).run(work),
    verify: () => Promise.resolve(),
    ambient: () => undefined,
    isOpen: (handle) => handle instanceof Session && handle.isOpen,
    idOf,
    async requireIntact(handle, id) {
      if ((await idOf(handle).catch(() => undefined)) !== id)
        throw new RabbitError('TRANSACTION_ENDED', 'The transaction has ended, or cannot commit');
    },
    failCommit: (handle) => query(handle, (transaction) => void (transaction.isDoomed = true)),
  };
}

function unreachable(cause: unknown): never {
  throw databaseError("The outbox's tables cannot be reached", cause);
}
