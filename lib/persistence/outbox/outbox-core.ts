import { ignore, within } from '../../primitives/waiting.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { Driver } from '../adapters/adapter.js';
import { Inbox } from '../inbox/inbox.js';
import { BoundedRunner } from '../postgres/bounded-runner.js';
import { InboxQueries } from '../postgres/inbox-queries.js';
import { SAGA_TABLE, SagaQueries } from '../postgres/saga-queries.js';
import { migrate, requireMigrated } from '../postgres/schema-version.js';
import { SqlClient } from '../postgres/sql-client.js';
import { TransactionQueries } from '../postgres/transaction-queries.js';
import { WriteQueries } from '../postgres/write-queries.js';
import { Relays } from '../relay/relays.js';
import { Transactions } from '../transactions/transactions.js';
import { type OutboxOperations, type PersistenceExtension } from '../views.js';
import { MessageWriter } from './message-writer.js';
import { OutboxInspector } from './outbox-inspector.js';
import type { OutboxSettings } from './outbox-options.js';
import { Retention } from './retention.js';
import { SagaStore } from './saga-store.js';
import { Sagas } from './sagas.js';

const DEFAULT_MAX_TRANSACTIONS = 5;
const MIN_IDLE_MS = 30_000;
const STOP_MS = 1000;

/** The parts of one connection's outbox, wired together. Sagas build on its public members. */
export class OutboxCore {
  readonly sql: SqlClient;
  readonly transactions: Transactions;
  readonly writer: MessageWriter;
  readonly retention: Retention;
  readonly sagaQueries: SagaQueries;
  readonly sagaStore: SagaStore;
  readonly sagas: Sagas;
  readonly operations: OutboxOperations;
  private readonly relay: Relays;
  private readonly runner: BoundedRunner;
  private readonly inbox: Inbox;
  private isStarted: boolean = false;

  constructor(
    readonly host: ExtensionHost,
    readonly settings: OutboxSettings,
  ) {
    const { database, schema, owner, maxTransactions } = settings;
    const driver = Driver.of(database);
    this.runner = new BoundedRunner(database);
    const delays = host.clock.delays();
    const sql = (this.sql = new SqlClient(this.runner, schema, () =>
      delays.isVirtual ? delays.now() : undefined,
    ));
    const transactionQueries = new TransactionQueries(sql);
    const idleMs = idleLimitMs(host.settings.heartbeatSeconds);
    const transactions = (this.transactions = new Transactions({
      database,
      driver,
      queries: transactionQueries,
      idleMs,
    }));
    const writer = (this.writer = new MessageWriter({
      host,
      database,
      queries: new WriteQueries(sql, owner),
      transactionQueries,
      transactions,
      written: () => this.relay.expectCommit(),
    }));
    this.inbox = new Inbox({
      host,
      owner,
      transactions,
      queries: new InboxQueries(sql, owner),
      maxTransactions: () => transactionLimit(maxTransactions, driver?.pool?.size),
    });
    this.relay = new Relays(host, sql, settings);
    this.retention = new Retention(sql, settings, host.log);
    this.retention.add(SAGA_TABLE);
    this.sagaQueries = new SagaQueries(sql, settings);
    this.sagaStore = new SagaStore({
      queries: this.sagaQueries,
      writer,
      openHandle: () => transactions.openHandle,
      inTransaction: (work) => transactions.run(work),
    });
    this.sagas = new Sagas(this.sagaStore);
    this.operations = new OutboxInspector(sql).of(owner);
  }

  extension(): PersistenceExtension {
    const { sql, relay, retention } = this;
    return {
      outbox: this.operations,
      sagaReader: this.sagaStore.reader,
      findTransaction: this.writer.openTransaction,
      inbox: this.inbox.wrapperFor,
      prepare: async () => {
        await this.runner.adaptToDatabase();
        await (this.settings.migrate ? migrate(sql, this.host.log) : requireMigrated(sql));
        if (this.inbox.hasHandlers) await this.transactions.verify();
      },
      start: () => {
        this.isStarted = true;
        relay.start();
        retention.start();
      },
      stop: async () => {
        await Promise.all([
          relay.stop(),
          within<unknown>(Promise.all([retention.stop(), this.inbox.stop()]), STOP_MS, ignore),
        ]);
      },
      health: () => relay.health(),
      flush: async () => {
        if (this.isStarted) await retention.prune();
        return relay.flush();
      },
    };
  }
}

/** A handler may use the pool beside its transaction, and so does the relay, so the inbox never takes all of it. */
function transactionLimit(stated: number | undefined, poolSize: number | undefined): number {
  if (poolSize === undefined) return stated ?? DEFAULT_MAX_TRANSACTIONS;
  return Math.max(Math.min(stated ?? Math.floor(poolSize / 2), poolSize - 1), 1);
}

/** A process that is silent for so long has lost its broker too, so the work in its transactions is in vain. */
function idleLimitMs(heartbeatSeconds: number): number {
  return heartbeatSeconds && Math.max(2000 * heartbeatSeconds, MIN_IDLE_MS);
}
