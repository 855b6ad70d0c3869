import type { Clock } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import type { Database } from '../adapters/adapter.js';
import { BoundedRunner } from '../adapters/bounded-runner.js';
import { postgresDialect } from '../adapters/postgres/dialect.js';
import type { OperatorStore, Store } from '../store/store.js';
import { InboxQueries } from './inbox.js';
import { LeaseQueries } from './leases.js';
import { LimitQueries } from './limits.js';
import { schemaOf } from './migrations.js';
import { OutboxQueries } from './outbox.js';
import { RecurringQueries } from './recurring.js';
import { SagaQueries } from './sagas.js';
import { adaptToDatabase, SqlClient } from './sql-client.js';
import { StatusQueries } from './status.js';
import { postgresTransactions } from './transactions.js';

/** For each table whose rows expire, the time from which that counts. Each has an index on the owner and this column. */
const EXPIRY_COLUMNS = { inbox: 'handled_at', sagas: 'completed_at' };

export function postgresStore(database: Database, schema: string, clock: Clock, idleMs: number): Store {
  const runner = new BoundedRunner(database, postgresDialect, clock);
  const sql = new SqlClient(runner, schema, clock);
  const transactions = postgresTransactions(database, sql, idleMs);
  return {
    ...postgresOperatorStore(sql),
    transactions,
    outbox: (owner) => new OutboxQueries(sql, owner),
    relay: (owner) => new OutboxQueries(sql, owner),
    inbox: (owner) => new InboxQueries(sql, owner, (entry) => transactions.trial(entry).then(ignore)),
    prepare: () => adaptToDatabase(runner),
    async prune(table, owner, retentionMs, limit) {
      const column = EXPIRY_COLUMNS[table];
      const { deleted } = await sql.row<{ deleted: string }>(
        ({ schema: quoted, text, now, interval }) => `
          WITH gone AS (
            DELETE FROM ${quoted}.${table} WHERE ctid = ANY (ARRAY(
              SELECT ctid FROM ${quoted}.${table}
              WHERE owner = ${text(owner)} AND ${column} <= ${now()} - ${interval(retentionMs)}
              ORDER BY ${column} LIMIT ${limit} FOR UPDATE SKIP LOCKED))
            RETURNING true
          )
          SELECT count(*)::text AS deleted FROM gone`,
      );
      return Number(deleted);
    },
  };
}

export function postgresOperatorStore(sql: SqlClient): OperatorStore {
  return {
    schema: schemaOf(sql),
    leases: new LeaseQueries(sql),
    status: new StatusQueries(sql),
    limits: new LimitQueries(sql.urgent),
    recurring: new RecurringQueries(sql),
    sagas: (owner, retentionMs) => new SagaQueries(sql, owner, retentionMs),
  };
}
