import { ignore, within } from '../async/waiting.js';
import { RabbitError } from '../message/errors.js';
import type { Extension, ExtensionHost } from '../runtime/extension.js';
import type { OutboxOperations } from '../runtime/outbox-status.js';
import type { Database } from './adapters/database.js';
import { bypassWarning } from './bypass-warning.js';
import { Inbox } from './inbox.js';
import { MessageWriter } from './message-writer.js';
import { OutboxInspector } from './outbox-inspector.js';
import type { OutboxSettings } from './outbox-options.js';
import { Relays } from './relay/relays.js';
import { Retention } from './retention.js';
import { SagaStore } from './saga-store.js';
import { Sagas } from './sagas.js';
import { SAGA_TABLE, SagaQueries } from './sql/saga-queries.js';
import { InboxQueries } from './sql/inbox-queries.js';
import { migrate, requireMigrated } from './sql/schema-version.js';
import { SqlClient } from './sql/sql-client.js';
import { WriteQueries } from './sql/write-queries.js';

const STATEMENT_TIMEOUT_MS = 60_000;
const PRUNE_STOP_MS = 1000;

/** The parts of one connection's outbox, wired together. Sagas build on its public members. */
export class OutboxCore {
  readonly sql: SqlClient;
  readonly writer: MessageWriter;
  readonly retention: Retention;
  readonly sagaQueries: SagaQueries;
  readonly sagaStore: SagaStore;
  readonly sagas: Sagas;
  readonly operations: OutboxOperations;
  private readonly relay: Relays;
  private readonly inbox: Inbox;
  private isStarted: boolean = false;

  constructor(
    readonly host: ExtensionHost,
    readonly settings: OutboxSettings,
  ) {
    const { database, schema, owner, maxTransactions } = settings;
    const sql = (this.sql = new SqlClient(withDeadline(database), schema, () => host.clock.now?.()));
    const writes = new WriteQueries(sql, owner);
    const written = (): void => this.relay.expectCommit();
    const writer = (this.writer = new MessageWriter({ host, database, queries: writes, written }));
    const queries = new InboxQueries(sql, owner);
    this.inbox = new Inbox({ host, database, queries, writes, writer, maxTransactions });
    this.relay = new Relays(host, sql, settings);
    this.retention = new Retention(sql, settings, host.log);
    this.retention.add(SAGA_TABLE);
    this.sagaQueries = new SagaQueries(sql, settings);
    this.sagaStore = new SagaStore({
      queries: this.sagaQueries,
      writer,
      inTransaction: (work) =>
        database.transaction(work, {
          signal: AbortSignal.timeout(STATEMENT_TIMEOUT_MS),
          timeoutMs: STATEMENT_TIMEOUT_MS,
        }),
    });
    this.sagas = new Sagas(this.sagaStore);
    this.operations = new OutboxInspector(sql).of(owner);
  }

  extension(): Extension {
    const { host, sql, relay, retention } = this;
    return {
      outbox: this.operations,
      sagaReader: this.sagaStore.reader,
      instrumentation: bypassWarning(host),
      inbox: (handler, settings) => this.inbox.wrapperFor(handler, settings),
      prepare: async () => {
        await (this.settings.migrate ? migrate(sql) : requireMigrated(sql));
      },
      start: () => {
        this.isStarted = true;
        relay.start();
        retention.start();
      },
      stop: async () => {
        await Promise.all([relay.stop(), within(retention.stop(), PRUNE_STOP_MS, ignore)]);
      },
      health: () => relay.health(),
      flush: async () => {
        if (this.isStarted) await retention.prune();
        return relay.flush();
      },
    };
  }
}

/** A silent database must not hang the boot or the relay. A transaction's statements are under its owner's deadline. */
function withDeadline(database: Database): Pick<Database, 'query'> {
  const late = (): never => {
    throw new RabbitError('TIMEOUT', `the database did not answer within ${STATEMENT_TIMEOUT_MS} ms`);
  };
  return {
    query: (sql, values, tx) =>
      tx === undefined
        ? within(database.query(sql, values), STATEMENT_TIMEOUT_MS, late)
        : database.query(sql, values, tx),
  };
}
