import type { Clock } from '../../primitives/clock.js';
import { configError, ignore } from '../../primitives/errors.js';
import type { Database } from '../adapters/adapter.js';
import { databaseError, type OperatorStore, type Store } from '../store/store.js';
import { InboxQueries } from './inbox.js';
import { LeaseQueries } from './leases.js';
import { LimitQueries } from './limits.js';
import { MessageIds } from './message-rows.js';
import { schemaOf } from './migrations.js';
import { OutboxQueries } from './outbox.js';
import { RecurringQueries } from './recurring.js';
import { RelayQueries } from './relay.js';
import { SagaQueries } from './sagas.js';
import { SqlClient } from './sql-client.js';
import { StatusQueries } from './status.js';
import { MysqlTransactions } from './transactions.js';

/** For the command's own connections, since a server may be set to leave each statement's transaction open. */
export const MYSQL_AUTOCOMMIT = 'SET autocommit = 1';

/** For each table whose rows expire, the time from which that counts. */
const EXPIRY_COLUMNS = { inbox: 'handled_at', sagas: 'completed_at' };

export function mysqlStore(database: Database, schema: string, clock: Clock, idleMs: number): Store {
  const transactions = new MysqlTransactions(database, schema, clock, idleMs);
  const sql = new SqlClient(transactions.runner, schema, clock);
  const ids = new MessageIds(clock);
  return {
    ...mysqlOperatorStore(sql, ids),
    transactions,
    outbox: (owner) => new OutboxQueries(sql, transactions, ids, owner),
    relay: (owner) => new RelayQueries(sql, ids, owner),
    inbox: (owner) => new InboxQueries(sql, owner, (entry) => transactions.trial(entry).then(ignore)),
    prepare: () => requireSoundSessions(sql),
    // A plain DELETE over the range would wait for every open transaction that has a row next to it.
    prune: (kind, owner, retentionMs, limit) =>
      sql.change(
        ({ table, text, now, interval }) => `
          DELETE gone FROM (
            SELECT digest FROM ${table(kind)} FORCE INDEX (by_expiry)
            WHERE owner = ${text(owner)} AND ${EXPIRY_COLUMNS[kind]} <= ${now()} - ${interval(retentionMs)}
            ORDER BY ${EXPIRY_COLUMNS[kind]} LIMIT ${limit} FOR UPDATE SKIP LOCKED
          ) expired STRAIGHT_JOIN ${table(kind)} gone FORCE INDEX (PRIMARY) ON gone.digest = expired.digest`,
      ),
  };
}

export function mysqlOperatorStore(
  sql: SqlClient,
  ids: MessageIds = new MessageIds(sql.clock),
): OperatorStore {
  return {
    schema: schemaOf(sql),
    leases: new LeaseQueries(sql),
    status: new StatusQueries(sql),
    limits: new LimitQueries(sql.urgent),
    recurring: new RecurringQueries(sql, ids),
    sagas: (owner, retentionMs) => new SagaQueries(sql, owner, retentionMs),
  };
}

async function requireSoundSessions(sql: SqlClient): Promise<void> {
  // Each server runs only the comment that is meant for it. MariaDB has the newer name from 11.1.
  const select = `
    SELECT IF(@@autocommit, 'on', 'off') AS autocommit, DATABASE() AS name, @@completion_type AS completion, COALESCE(
      /*!80000 @@transaction_isolation, */ /*M!110100 @@transaction_isolation, */ /*M! @@tx_isolation, */ NULL) AS isolation`;
  const session = await sql
    .row<Record<'autocommit' | 'name' | 'completion' | 'isolation', string | null>>(() => select)
    .catch((cause: unknown) => {
      throw databaseError('The outbox cannot read its database', cause);
    });
  const problems = [
    session?.autocommit === undefined &&
      'the database client must give each row as an object with its columns by name',
    session?.name === null && "the database client's options must name a database",
    session?.autocommit === 'off' &&
      "the database client's sessions have autocommit off, so the relay's statements would never commit",
    session?.completion?.match(/^(?:CHAIN|RELEASE)$/) &&
      `the database client's sessions have completion_type ${session.completion}, so a commit would not leave them ready for the relay's statements`,
    session?.isolation === 'READ-UNCOMMITTED' &&
      "the database client's sessions are READ UNCOMMITTED, so the relay would send messages that are then rolled back",
  ].filter(Boolean);
  if (problems.length > 0) throw configError(problems.map((problem) => `RabbitOutboxModule: ${problem}`));
}
