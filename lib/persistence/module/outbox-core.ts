import { errorText } from '../../primitives/logging/text.js';
import { ignore } from '../../primitives/waiting.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { Inbox } from '../inbox/inbox.js';
import { MessageWriter } from '../outbox/message-writer.js';
import { OutboxInspector } from '../outbox/outbox-inspector.js';
import { Relays } from '../relay/relays.js';
import { SagaRegistry } from '../sagas/sagas.js';
import type { SagaDeps } from '../sagas/step-runner.js';
import type { Store } from '../store/store.js';
import { Transactions } from '../store/transactions.js';
import type { OutboxOperations, PersistenceExtension } from '../views.js';
import type { OutboxSettings } from './outbox-options.js';
import { openStore } from './stores.js';

const MIN_IDLE_MS = 30_000;
const STOP_MS = 1000;

/** The parts of one connection's outbox, wired together on one store. */
export class OutboxCore {
  readonly transactions: Transactions;
  readonly writer: MessageWriter;
  readonly operations: OutboxOperations;
  readonly sagaDeps: SagaDeps;
  private readonly store: Store;
  private readonly relay: Relays;
  private readonly inbox: Inbox;
  private readonly retention: Retention;
  private isStarted: boolean = false;

  constructor(
    private readonly host: ExtensionHost,
    private readonly settings: OutboxSettings,
  ) {
    const { database, schema, owner, maxTransactions, retentionMs } = settings;
    const { clock } = host;
    const idleMs = idleLimitMs(host.settings.heartbeatSeconds);
    const store = (this.store = openStore(database, { schema, clock, idleMs }));
    const transactions = (this.transactions = new Transactions(store.transactions, clock));
    const writer = (this.writer = new MessageWriter({
      host,
      outbox: store.outbox(owner),
      handles: store.transactions,
      transactions,
      written: () => this.relay.expectCommit(),
    }));
    this.inbox = new Inbox({ host, owner, store, maxTransactions });
    this.relay = new Relays(host, store, settings);
    this.retention = new Retention(store, settings, host);
    this.operations = new OutboxInspector(store).of(owner);
    const sagas = store.sagas(owner, retentionMs);
    const registry = new SagaRegistry({ store: sagas, writer, transactions });
    this.sagaDeps = { host, owner, store: sagas, writer, registry };
  }

  extension(): PersistenceExtension {
    const { host, store, relay, retention } = this;
    return {
      outbox: this.operations,
      sagaReader: this.sagaDeps.registry.reader,
      findTransaction: this.writer.openTransaction,
      inbox: this.inbox.wrapperFor,
      prepare: async () => {
        await store.prepare();
        await (this.settings.migrate ? store.schema.migrate(host.log) : store.schema.requireMigrated());
        if (this.inbox.hasHandlers) await store.transactions.verify();
      },
      start: () => {
        this.isStarted = true;
        relay.start();
        retention.start();
      },
      stop: async () => {
        await Promise.all([
          relay.stop(),
          host.clock.within<unknown>(Promise.all([retention.stop(), this.inbox.stop()]), STOP_MS, ignore),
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

/** A process that is silent for so long has lost its broker too, so the work in its transactions is in vain. */
function idleLimitMs(heartbeatSeconds: number): number {
  return heartbeatSeconds && Math.max(2000 * heartbeatSeconds, MIN_IDLE_MS);
}

const BATCH_ROWS = 1000;
const MIN_PAUSE_MS = 100;
const MAX_PAUSE_MS = 60_000;

/** Deletes expired rows in small batches. Every instance does, since a service that only receives may have no relay. */
class Retention {
  private readonly stopping = new AbortController();
  private running: Promise<void> | undefined;

  constructor(
    private readonly store: Store,
    private readonly settings: { readonly owner: string; readonly retentionMs: number },
    private readonly host: Pick<ExtensionHost, 'log' | 'clock'>,
  ) {}

  start(): void {
    this.running = this.run();
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await this.running;
  }

  /** Never rejects. */
  async prune(): Promise<void> {
    const { owner, retentionMs } = this.settings;
    try {
      for (const kind of ['inbox', 'sagas'] as const) {
        let deleted = BATCH_ROWS;
        while (deleted === BATCH_ROWS && !this.stopping.signal.aborted)
          deleted = await this.store.prune(kind, owner, retentionMs, BATCH_ROWS);
      }
    } catch (error) {
      this.host.log.warn(
        `Expired rows of the outbox's tables were not deleted this time: ${errorText(error)}`,
      );
    }
  }

  private async run(): Promise<void> {
    const { signal } = this.stopping;
    const pauseMs = Math.min(Math.max(this.settings.retentionMs, MIN_PAUSE_MS), MAX_PAUSE_MS);
    while (!signal.aborted) {
      await this.prune();
      await this.host.clock.sleep(pauseMs, signal);
    }
  }
}
