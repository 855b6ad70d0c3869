import type { Connection } from '../broker/connection/connection.js';
import type { Declaration } from '../broker/topology/declaration.js';
import type { RabbitAdmin } from '../broker/topology/rabbit-admin.js';
import type { Topology } from '../broker/topology/topology.js';
import type { Consumers } from '../consuming/consumers.js';
import type { InboxFactory } from '../consuming/handlers/handler-builder.js';
import type { QueuePlan } from '../consuming/handlers/queue-plan.js';
import type { StageClass } from '../consuming/pipeline/stage.js';
import type { StoredPauses } from '../consuming/subscriptions/stored-pauses.js';
import type { Instrumentation } from '../messages/instrumentation.js';
import type { Notify } from '../messages/notices.js';
import type { PoisonQueues } from '../poison/poison-queues.js';
import type { Clock } from '../primitives/clock.js';
import type { Log } from '../primitives/logging/log.js';
import type { FindTransaction, StoredEnvelopes } from '../publishing/dispatcher.js';
import type { HealthContribution, RabbitMonitor } from './rabbit-monitor.js';
import type { Settings } from './settings.js';

/**
 * What an entry point adds to one connection. Every member is optional. An entry point may add members of its own, which
 * another entry point finds in `ExtensionHost.extensions`.
 */
export interface Extension {
  /** Watches publishes, calls and attempts. */
  readonly instrumentation?: Instrumentation;
  /** Serves the handlers that have the `inbox` option. */
  readonly inbox?: InboxFactory;
  /** Policies that run after the built-in ones. The module's `consumers` option cannot set their options. */
  readonly stages?: readonly StageClass[];
  /** Gives the database transaction that `Publisher` joins. */
  readonly findTransaction?: FindTransaction;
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

/** One named connection, as the outbox, telemetry, the dashboard and the command see it. */
export interface ExtensionHost {
  readonly name: string;
  readonly settings: Settings;
  readonly log: Log;
  readonly clock: Clock;
  /** Emits on `notices$`. */
  readonly notify: Notify;

  readonly consumers: Consumers;
  readonly monitor: RabbitMonitor;
  readonly admin: RabbitAdmin;
  readonly poison: PoisonQueues;
  readonly pauses: Pick<StoredPauses, 'read' | 'pause' | 'resume' | 'obstacleOf'>;
  /** Builds messages to store, and sends them later. */
  readonly envelopes: StoredEnvelopes;
  readonly topology: Pick<
    Topology,
    'checkQueue' | 'declaredQueues' | 'find' | 'keepsQueue' | 'longNames' | 'presentName'
  >;
  /** A resource alarm never blocks the consuming connection. */
  readonly connections: readonly [consuming: Connection, publishing: Connection];
  /** A further connection that has not dialled yet. It sends no notices, and its caller closes it. */
  readonly spareConnection: () => Connection;

  /** The decorated handlers by queue, and the rest of the topology. */
  readonly planned: { readonly queues: readonly QueuePlan[]; readonly extra: readonly Declaration[] };
  /** The queues of the decorated handlers, and of the consumers that were added at run time. */
  readonly queues: readonly QueuePlan[];
  /** Deliveries that are not settled, and publishes that are not confirmed. */
  readonly load: { readonly inFlight: number; readonly buffered: number };

  readonly extensions: readonly Extension[];
  /** Call it before the app initialises, as in a module's constructor or a provider's factory. */
  extend<Added extends Extension>(extension: Added): void;
}
