import {
  type DynamicModule,
  type FactoryProvider,
  Module,
  type ModuleMetadata,
  type Provider,
} from '@nestjs/common';
import type { RabbitHost } from '../../nest/rabbit-host.js';
import { type AsyncOptions, asyncOptionsProviders } from '../../nest/rabbit-module.js';
import { getRabbitToken, RABBIT_HOST, registerInjectables, twinProviders } from '../../nest/tokens.js';
import { configError, errorText, ignore } from '../../primitives/errors.js';
import { duration, fields, flag, flagOr, integer, name } from '../../primitives/option-parser.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { RabbitMonitor } from '../../runtime/rabbit-monitor.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import { browserOf, type BrowsingExtension } from '../browsing/database-browser.js';
import { Inbox } from '../inbox/inbox.js';
import { SharedLimits } from '../limits/limit-stage.js';
import { MessageWriter } from '../outbox/message-writer.js';
import { OutboxInspector } from '../outbox/outbox-inspector.js';
import { getOutboxToken, Outbox } from '../outbox/outbox.js';
import {
  getRecurringJobsToken,
  type RecurringDeps,
  recurringDepsToken,
  RecurringJobs,
} from '../recurring/recurring-jobs.js';
import type { RelayOptions } from '../relay/relay.js';
import { Relays } from '../relay/relays.js';
import { getSagasToken, type SagaDeps, sagaDepsToken, SagaRegistry, Sagas } from '../sagas/sagas.js';
import type { Store } from '../store/store.js';
import { Transactions } from '../store/transactions.js';
import { outboxOf, type PersistenceExtension, recurringJobsOf } from '../views.js';
import { type Database, databaseParser, DEFAULT_SCHEMA, openStore, schemaName } from './stores.js';

export interface RabbitOutboxOptionsFactory {
  createOutboxOptions(): RabbitOutboxOptions | Promise<RabbitOutboxOptions>;
}

export type RabbitOutboxAsyncOptions = AsyncOptions<RabbitOutboxOptions, RabbitOutboxOptionsFactory>;

const OPTIONS = Symbol('RabbitOutboxOptions');
const CORE = Symbol('OutboxCore');
registerInjectables({ Outbox, Sagas, RecurringJobs });

/**
 * Adds the outbox, the inbox and scheduled messages to one connection, for the whole app.
 *
 * @example
 * RabbitOutboxModule.forRootAsync({
 *   inject: [DataSource],
 *   useFactory: (source: DataSource) => ({ database: fromTypeOrm(source) }),
 * });
 */
@Module({})
export class RabbitOutboxModule {
  /** Boot fails when the options are wrong, or when the database cannot be reached or migrated. */
  static forRoot(options: RabbitOutboxOptions): DynamicModule {
    // Behind a factory, since Nest may serialise a module's values to identify it.
    return root(options?.connection, [{ provide: OPTIONS, useFactory: () => options }]);
  }

  static forRootAsync(options: RabbitOutboxAsyncOptions): DynamicModule {
    const providers = asyncOptionsProviders('RabbitOutboxModule', OPTIONS, options, (factory) =>
      factory.createOutboxOptions(),
    );
    return root(options.connection, providers, options.imports);
  }
}

function root(stated: unknown, options: Provider[], imports: ModuleMetadata['imports'] = []): DynamicModule {
  const connection = typeof stated === 'string' ? stated : DEFAULT_CONNECTION;
  const core: FactoryProvider = {
    provide: CORE,
    inject: [
      OPTIONS,
      { token: RABBIT_HOST, optional: true },
      // Makes Nest create the connection first.
      { token: getRabbitToken(RabbitMonitor, connection), optional: true },
    ],
    useFactory: (given: unknown, app?: RabbitHost) => attach(given, app, connection),
  };
  const part = (name: keyof OutboxCore, provide: FactoryProvider['provide']): FactoryProvider => ({
    provide,
    inject: [CORE],
    useFactory: (parts: OutboxCore) => parts[name],
  });
  const outbox = part('outbox', getOutboxToken(connection));
  const sagas = part('sagas', getSagasToken(connection));
  const sagaDeps = part('sagaDeps', sagaDepsToken(connection));
  const recurring = part('recurring', getRecurringJobsToken(connection));
  const recurringDeps = part('recurringDeps', recurringDepsToken(connection));
  const services = [outbox, sagas, recurring].flatMap((service) => [
    service,
    ...twinProviders(service.provide),
  ]);
  const providers = [...options, core, sagaDeps, recurringDeps, ...services];
  return {
    module: RabbitOutboxModule,
    global: true,
    imports,
    providers,
    exports: [sagaDeps.provide, ...services.map(({ provide }) => provide)],
  };
}

function attach(given: unknown, app: RabbitHost | undefined, connection: string): OutboxCore {
  const host = app?.runtimes.get(connection);
  if (!host)
    throw configError([
      `RabbitOutboxModule: there is no connection "${connection}"; import its RabbitModule.forRoot`,
    ]);
  if (outboxOf(host))
    throw configError([`RabbitOutboxModule is imported twice for the connection "${connection}"`]);
  return wireOutbox(host, given);
}

export interface RabbitOutboxOptions {
  /**
   * From an adapter, such as `fromPg`, `fromMysql2`, `fromTypeOrm` or `fromPrisma`, or your own. With our adapters, a
   * connection that goes silent is closed within about 30 seconds. If an instance freezes, the server ends its
   * transactions after about as long, which frees their locks.
   */
  database: Database<any>;
  /** The PostgreSQL schema of the tables, or on MySQL the prefix of their names. Default `'warren'`. */
  schema?: string;
  /**
   * Marks this service's rows. Default: `serviceName`, with `:<connection>` added on a named connection. Another
   * owner's relay can adopt the messages only if `declare` is `'assert'` and the account may create an `amq.gen-`
   * queue.
   */
  owner?: string;
  /**
   * How many inbox transactions run at once, over all handlers. Default: half the size of the pool, or 5 where that is
   * unknown. While the pool is full, a shared limit or a recurring job briefly opens one more connection to renew its
   * lease.
   */
  maxTransactions?: number;
  /**
   * Whether boot creates and updates the tables. With `false`, boot only checks their version. Default `true`. A
   * migration waits a second at most for a table, so that no statements pile up behind it, and keeps trying for five
   * minutes.
   */
  migrate?: boolean;
  /** `false` for an instance that only writes. Default `true`. */
  relay?: boolean | RelayOptions;
  /** How long the inbox remembers a message, and a finished saga is kept. Default 7 days. */
  retentionMs?: number;
  /** The `connection` of a `RabbitModule.forRoot`. Default `'default'`. */
  connection?: string;
}

interface OutboxSettings extends Required<
  Omit<RabbitOutboxOptions, 'relay' | 'connection' | 'maxTransactions'>
> {
  readonly maxTransactions?: number;
  readonly relay: Required<RelayOptions> | undefined;
}

const DAY_MS = 86_400_000;
const DEFAULTS = { schema: DEFAULT_SCHEMA, migrate: true, retentionMs: 7 * DAY_MS };
const RELAY_DEFAULTS = { pollMs: 500, batchSize: 1000, leaseMs: 10_000 };

const optionsParser = fields<RabbitOutboxOptions>(
  {
    database: databaseParser,
    schema: schemaName,
    owner: name,
    maxTransactions: integer(1),
    migrate: flag,
    relay: flagOr(
      fields<RelayOptions>({ pollMs: duration(1), batchSize: integer(1, 50_000), leaseMs: duration(100) }),
    ),
    retentionMs: integer(1, 1000 * 365 * DAY_MS),
    connection: name,
  },
  'database',
);

/** Throws `CONFIG` with all the problems of the options. */
function readOutboxSettings(given: unknown, host: ExtensionHost): OutboxSettings {
  const problems: string[] = [];
  const problem = (text: string): number => problems.push(`RabbitOutboxModule: ${text}`);
  const options = optionsParser(given, 'RabbitOutboxModule: ', problems);
  if (!options) throw configError(problems);
  const { serviceName } = host.settings;
  const { connection = host.name, relay = true, ...others } = options;
  const owner =
    options.owner ??
    (serviceName && (host.name === DEFAULT_CONNECTION ? serviceName : `${serviceName}:${host.name}`));
  if (!owner) problem("its rows need an owner; set owner, or serviceName in RabbitModule's options");
  else if (owner.includes('\0')) problem('owner must not hold a NUL character');
  if (connection !== host.name)
    problem('connection must stand beside useFactory, since injection needs it first');
  if (!owner || problems.length > 0) throw configError(problems);
  const relayOptions = relay === true ? {} : relay;
  return {
    ...DEFAULTS,
    ...others,
    owner,
    relay: relayOptions ? { ...RELAY_DEFAULTS, ...relayOptions } : undefined,
  };
}

const MIN_IDLE_MS = 30_000;
const STOP_MS = 1000;

/** What the module provides for one connection. */
interface OutboxCore {
  readonly outbox: Outbox;
  readonly sagas: Sagas;
  readonly sagaDeps: SagaDeps;
  readonly recurring: RecurringJobs;
  readonly recurringDeps: RecurringDeps;
}

/** Wires the parts of one connection's outbox together on one store, and adds them to that connection. */
export function wireOutbox(host: ExtensionHost, options: unknown): OutboxCore {
  const settings = readOutboxSettings(options, host);
  const { database, schema, owner, maxTransactions, retentionMs } = settings;
  const { clock } = host;
  const store = openStore(database, { schema, clock, idleMs: idleLimitMs(host.settings.heartbeatSeconds) });
  const transactions = new Transactions(store.transactions, clock);
  const relays = new Relays(host, store, owner, settings.relay);
  const written = (): void => relays.own?.expectCommit();
  const writer = new MessageWriter({ host, outbox: store.outbox(owner), transactions, written });
  const inbox = new Inbox({ host, owner, store, maxTransactions });
  const limits = new SharedLimits(store.limits, host);
  const operations = new OutboxInspector(store).of(owner);
  const sagaStore = store.sagas(owner, retentionMs);
  const registry = new SagaRegistry(sagaStore, transactions);
  const sagaDeps = { host, owner, store: sagaStore, writer, transactions, registry };
  const recurringDeps = { host, owner, store: store.recurring, writer, transactions, written };
  const recurring = new RecurringJobs(recurringDeps);
  const stopping = new AbortController();
  const pruneNow = (): Promise<void> =>
    prune(store, settings, stopping.signal).catch((error: unknown) =>
      host.log.warn(`Expired rows of the outbox's tables were not deleted this time: ${errorText(error)}`),
    );
  const keepPruning = async (): Promise<void> => {
    while (!stopping.signal.aborted) {
      await pruneNow();
      await clock.sleep(Math.min(Math.max(retentionMs, MIN_PAUSE_MS), MAX_PAUSE_MS), stopping.signal);
    }
  };
  let pruning: Promise<void> | undefined;
  host.extend<PersistenceExtension & BrowsingExtension>({
    database: browserOf(store, { owner, registry }),
    outbox: operations,
    recurring,
    findTransaction: writer.openTransaction,
    inbox: inbox.wrapperFor,
    stages: limits.stages,
    async prepare() {
      await store.prepare();
      await (settings.migrate ? store.schema.migrate(host.log) : store.schema.requireMigrated());
      if (inbox.hasHandlers) await store.transactions.verify();
    },
    start() {
      void relays.run();
      pruning = keepPruning();
    },
    async stop() {
      stopping.abort();
      await Promise.all([
        relays.stop(),
        clock.within<unknown>(Promise.all([pruning, limits.stop(), inbox.stop()]), STOP_MS, ignore),
      ]);
    },
    health() {
      const jobs = recurringJobsOf(host).flatMap((job) => job.health() ?? []);
      return { ...relays.health(), ...(jobs.length > 0 && { recurring: jobs }) };
    },
    async flush() {
      if (pruning) await pruneNow();
      return relays.flush();
    },
  });
  return {
    outbox: new Outbox(writer, operations, transactions),
    sagas: new Sagas(sagaDeps),
    sagaDeps,
    recurring,
    recurringDeps,
  };
}

/** A process that is silent for so long has lost its broker too, so the work in its transactions is in vain. */
function idleLimitMs(heartbeatSeconds: number): number {
  return heartbeatSeconds && Math.max(2000 * heartbeatSeconds, MIN_IDLE_MS);
}

const BATCH_ROWS = 1000;
const MIN_PAUSE_MS = 100;
const MAX_PAUSE_MS = 60_000;

/** Deletes expired rows in small batches. Every instance does, since a service that only receives may have no relay. */
async function prune(
  store: Store,
  { owner, retentionMs }: OutboxSettings,
  signal: AbortSignal,
): Promise<void> {
  for (const kind of ['inbox', 'sagas'] as const) {
    let deleted = BATCH_ROWS;
    while (deleted === BATCH_ROWS && !signal.aborted)
      deleted = await store.prune(kind, owner, retentionMs, BATCH_ROWS);
  }
}
