import type { Connection } from '../broker/connection/connection.js';
import type { QueueStatus } from '../broker/port.js';
import type { Declaration } from '../broker/topology/declaration.js';
import type { RabbitAdmin } from '../broker/topology/rabbit-admin.js';
import type { Consumers } from '../consuming/consumers.js';
import type { InboxFactory } from '../consuming/handlers/inbox-option.js';
import type { QueuePlan } from '../consuming/handlers/queue-plan.js';
import type { Notify } from '../messages/activity/notice.js';
import type { BodyCodecs } from '../messages/codecs/body-codecs.js';
import type { RunningWork } from '../messages/correlation.js';
import type { Instrumentation } from '../messages/instrumentation.js';
import type { MiddlewareChain } from '../messages/middleware-chain.js';
import type { PoisonQueues } from '../poison/poison-queues.js';
import type { Clock } from '../primitives/clock.js';
import type { Log } from '../primitives/logging/log.js';
import type { Publisher } from '../publishing/publisher.js';
import type {
  EnvelopeRequest,
  FindTransaction,
  StoredEnvelope,
  StoredSendOptions,
} from '../publishing/stored-envelopes.js';
import type { RpcClient } from '../rpc/client/rpc-client.js';
import type { DiscoveredHandler } from './handler-plan.js';
import type { OutboxOperations } from './outbox-status.js';
import type { HealthContribution, RabbitMonitor } from './rabbit-monitor.js';
import type { SagaDescription, SagaReader } from './saga-records.js';
import type { Settings } from './settings.js';

/** What an entry point adds to one connection. Every member is optional. */
export interface Extension {
  /** Watches publishes, calls and attempts. */
  readonly instrumentation?: Instrumentation;
  /** Serves the handlers that have the `inbox` option. */
  readonly inbox?: InboxFactory;
  /** Gives the database transaction that `Publisher` joins. */
  readonly findTransaction?: FindTransaction;
  readonly outbox?: OutboxOperations;
  readonly sagaReader?: SagaReader;
  readonly saga?: SagaDescription;
  /** Runs before the app's `onModuleInit` hooks, once the options are known to be sound. A throw fails the boot. */
  prepare?(): Promise<void>;
  /** Runs when the app has bootstrapped, before the consumers start. A throw fails the boot. */
  start?(): void | Promise<void>;
  /** Runs once, after the handlers have drained, while publishing and the app's providers still work. */
  stop?(): Promise<void>;
  /** Fields to add to the connection's health. */
  health?(): HealthContribution;
  /** For the test kit's `idle()`: does the work that is due now, and resolves with whether there was any. */
  flush?(): Promise<boolean>;
}

/** For entry points that look at the broker and change nothing. */
interface BrokerView {
  /** The consuming connection, which a resource alarm never blocks. */
  readonly connection: Connection;
  /** Rejects at once while the broker is away. */
  checkQueue(queue: string): Promise<QueueStatus>;
  /** The queues that this process has declared, such as the wait queues of the delays that it has used. */
  declaredQueues(): string[];
}

/** The consumer of a queue whose handlers were added at run time. */
export interface AddedConsumer {
  start(): Promise<void>;
  /** Stops it for good. Running handlers get `graceMs` to finish. */
  remove(graceMs: number): Promise<void>;
}

/** One named connection, as the entry points see it. They use nothing else of the runtime. */
export interface ExtensionHost {
  readonly name: string;
  readonly settings: Settings;
  readonly log: Log;
  /** The test kit replaces it with one that a test can move forward. */
  readonly clock: Clock;
  readonly publisher: Publisher;
  readonly rpc: RpcClient;
  readonly consumers: Consumers;
  readonly monitor: RabbitMonitor;
  readonly admin: RabbitAdmin;
  readonly poison: PoisonQueues;
  readonly codecs: BodyCodecs;
  readonly middleware: MiddlewareChain;
  readonly broker: BrokerView;
  /** The consuming and the publishing connection. */
  readonly connections: readonly Connection[];
  /** The decorated handlers by queue, and the rest of the topology. */
  readonly planned: { readonly queues: readonly QueuePlan[]; readonly extra: readonly Declaration[] };
  /** The queues of the decorated handlers, and of the consumers that were added at run time. */
  readonly queues: readonly QueuePlan[];
  /** Emits on `activity$`. */
  readonly notify: Notify;
  /** Deliveries that are not settled, and publishes that are not confirmed. */
  readonly load: { readonly inFlight: number; readonly buffered: number };
  /**
   * Builds a message to store: validated, encoded, traced and passed through `outgoing`. Call it in the sender's async
   * context. It is synchronous when the schema and the middleware are. It throws or rejects with a `RabbitError`.
   */
  buildEnvelope(request: EnvelopeRequest): StoredEnvelope | Promise<StoredEnvelope>;
  /** Sends a stored message, always with a confirm and without `outgoing`. It declares and fails as `Publisher` does. */
  sendEnvelope(envelope: StoredEnvelope, options?: StoredSendOptions): Promise<void>;
  /** Why nothing can be sent at the moment, or `undefined` when sending is possible. */
  readonly unavailableReason: string | undefined;
  /** Set when the connection has a `RabbitOutboxModule`, once the app's providers have been created. */
  readonly outbox: OutboxOperations | undefined;
  /** Set together with `outbox`. */
  readonly sagaReader: SagaReader | undefined;
  /** The app's `@Saga` classes on this connection, once it has been planned. */
  readonly sagas: readonly SagaDescription[];
  /** The context of the message whose handler is running in this async context. */
  readonly currentMessage: RunningWork | undefined;
  /** Call it before the app initialises, as in a module's constructor or a provider's factory. */
  extend(extension: Extension): void;
  /** Checks handlers that share one queue, for `addConsumer`. Throws `CONFIG` with all their problems. */
  planQueue(handlers: readonly DiscoveredHandler[]): QueuePlan;
  addConsumer(plan: QueuePlan): AddedConsumer;
  /** Declares the registered topology now, and resolves with the failures. */
  declareTopology(): Promise<unknown[]>;
  /** What is under way, as a clause, or `undefined` when nothing is. Unsettled messages of `delayedQueues` do not count. */
  busyReason(delayedQueues: ReadonlySet<string>): string | undefined;
  /** Calls each extension's `flush`, and resolves with whether any had work. */
  flushExtensions(): Promise<boolean>;
}
