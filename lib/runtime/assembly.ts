import { hostname } from 'node:os';
import { AmqplibTransport } from '../broker/amqplib/amqplib-transport.js';
import { Connection } from '../broker/connection/connection.js';
import { Dialer } from '../broker/connection/dialer.js';
import { ChannelLender, TemporaryConnections } from '../broker/connection/lenders.js';
import type { Transport } from '../broker/port.js';
import type { RebindSchedule } from '../broker/topology/binding-watch.js';
import { PauseStore } from '../broker/topology/pause-store.js';
import { RabbitAdmin } from '../broker/topology/rabbit-admin.js';
import { Topology } from '../broker/topology/topology.js';
import { EventLoopWatch } from '../consuming/channel/event-loop-watch.js';
import { Consumers } from '../consuming/consumers.js';
import type { HandlerConfig } from '../consuming/handlers/handler-builder.js';
import type { QueuePlan } from '../consuming/handlers/queue-plan.js';
import type { ConsumingDeps } from '../consuming/settlement/consuming-deps.js';
import { WaitMovers } from '../consuming/settlement/wait-movers.js';
import { type PausePeers, StoredPauses } from '../consuming/subscriptions/stored-pauses.js';
import { SubscriptionRegistry } from '../consuming/subscriptions/subscription-registry.js';
import { BodyCodecs } from '../messages/codecs/body-codecs.js';
import { Correlation, type CurrentMessage } from '../messages/ids.js';
import { Instrumentations } from '../messages/instrumentation.js';
import { MiddlewareChain } from '../messages/middleware-chain.js';
import { type ConnectionRole, NoticeBoard, type Notify } from '../messages/notices.js';
import { PoisonQueues } from '../poison/poison-queues.js';
import { Clock } from '../primitives/clock.js';
import { Deadlines } from '../primitives/deadlines.js';
import { Log, type LogSink } from '../primitives/logging/log.js';
import { Redactor } from '../primitives/logging/redactor.js';
import { MessageBuilder } from '../publishing/building/message-builder.js';
import { Targets } from '../publishing/building/targets.js';
import { StoredEnvelopes } from '../publishing/dispatcher.js';
import { Publisher } from '../publishing/publisher.js';
import { BufferLimit } from '../publishing/sending/pending-publish.js';
import { PublishReadiness } from '../publishing/sending/publish-readiness.js';
import { Sender } from '../publishing/sending/sender.js';
import type { RequestMultiplexer } from '../rpc/client/request-multiplexer.js';
import { RpcClient } from '../rpc/client/rpc-client.js';
import { wireRpc } from '../rpc/rpc-wiring.js';
import type { RpcServerDeps } from '../rpc/server/replier.js';
import type { Extension } from './extension.js';
import { RabbitMonitor } from './rabbit-monitor.js';
import { DEFAULT_CONNECTION, readSettings, type Settings } from './settings.js';
import { Restorer } from './startup.js';

/** What a connection runs on. The testing kit replaces it. */
export interface Environment {
  readonly transport: Transport;
  readonly clock: Clock;
  readonly rebinding?: RebindSchedule;
  /** The broker offers a refused retry again as soon as there is room, which RabbitMQ leaves to the app. */
  readonly movesWaitsItself?: boolean;
  readonly pausePeers?: PausePeers;
  /** Rewrites a connection's options before they are checked. */
  adapt?(options: unknown, connection: string): unknown;
}

/** A pause holds without its note, so an alarm that blocks the note must not hold up the operator. */
const PAUSE_NOTE_MS = 3000;

const SYSTEM_CLOCK = new Clock();
const REAL: Environment = { transport: new AmqplibTransport(SYSTEM_CLOCK), clock: SYSTEM_CLOCK };

/** The parts of one named connection, wired together and not started. `Runtime` starts and stops them. */
export abstract class Assembly {
  /** What is wrong with the options and the handlers. Nothing may start while it holds any. */
  readonly problems: string[] = [];
  readonly settings: Settings;
  readonly log: Log;
  readonly clock: Clock;
  readonly middleware: MiddlewareChain;
  readonly notify: Notify;
  readonly spareConnection: () => Connection;
  readonly connections: readonly [consuming: Connection, publishing: Connection];
  readonly envelopes: StoredEnvelopes;
  readonly topology: Topology;
  readonly registry: SubscriptionRegistry;
  readonly senders: readonly Sender[];
  readonly extensions: Extension[] = [];
  readonly publisher: Publisher;
  readonly rpc: RpcClient;
  readonly consumers: Consumers;
  readonly admin: RabbitAdmin;
  readonly monitor: RabbitMonitor;
  readonly poison: PoisonQueues;
  readonly pauses: StoredPauses;

  protected readonly instrumentations = new Instrumentations();
  protected readonly deadlines: Deadlines;
  protected readonly board: NoticeBoard;
  protected readonly readiness: PublishReadiness;
  protected readonly restorer: Restorer;
  protected readonly bufferLimit: BufferLimit;
  protected readonly multiplexer: RequestMultiplexer;
  protected readonly handlerConfig: HandlerConfig;
  protected readonly rpcDeps: RpcServerDeps;

  constructor(
    readonly name: string,
    options: unknown,
    current: CurrentMessage,
    sink: LogSink,
    environment: Environment = REAL,
  ) {
    const adapted = environment.adapt ? environment.adapt(options, name) : options;
    const settings = (this.settings = readSettings(adapted, name, this.problems));
    const log = (this.log = new Log(sink, new Redactor(settings.redact)));
    const clock = (this.clock = environment.clock);
    const deadlines = (this.deadlines = new Deadlines(clock));
    const { instrumentations } = this;
    const { redactPayload, connectTimeoutMs, shutdownTimeoutMs, names, declare, serviceName } = settings;
    const { maxMessageBytes, largeIntegers } = settings;
    const { channels, confirms, sendAttempts, timeoutMs, maxBuffered, maxBufferedBytes } = settings.publisher;

    const board = (this.board = new NoticeBoard(name, log));
    const logNotice = noticeLog(log);
    const notify: Notify = (notice) => {
      logNotice(notice);
      board.post(notice);
    };
    this.notify = notify;
    const middleware = (this.middleware = new MiddlewareChain(settings.middleware));
    const dialer = (role: ConnectionRole): Dialer =>
      new Dialer(environment.transport, settings, role, log, clock);
    const connect = (role: ConnectionRole): Connection =>
      new Connection(role, dialer(role), settings.recovery, notify, clock);
    const consuming = connect('consuming');
    const publishing = connect('publishing');
    this.connections = [consuming, publishing];
    this.spareConnection = () =>
      new Connection('publishing', dialer('publishing'), settings.recovery, () => {}, clock);

    // Declarations use the consuming connection, which an alarm never blocks.
    const lender = new ChannelLender(consuming);
    const temporaryConnections = new TemporaryConnections(dialer('consuming'));
    const upkeep = {
      rebinding: environment.rebinding,
      keepQueuesAlive: settings.keepQueuesAlive,
      vhost: settings.endpoints[0]?.vhost,
    };
    const topology = (this.topology = new Topology(clock, lender, temporaryConnections, notify, log, upkeep));
    const readiness = (this.readiness = new PublishReadiness(publishing));
    this.restorer = new Restorer(consuming, readiness, topology, notify);
    this.admin = new RabbitAdmin(topology, temporaryConnections, publishing, connectTimeoutMs);

    const codecs = new BodyCodecs(settings.codecs, maxMessageBytes, largeIntegers, log);
    const correlation = new Correlation(current, settings.correlation, clock, log);
    const bufferLimit = (this.bufferLimit = new BufferLimit(maxBuffered, maxBufferedBytes, readiness));
    const defaultVia = settings.consumers.republishExchange ?? '';
    const planOf = (queue: string): QueuePlan | undefined =>
      this.registry.plans.find((plan) => plan.queue === queue);
    const targets = new Targets(names, declare, (queue) => planOf(queue)?.origin.via ?? defaultVia);
    const forMessages = { clock, codecs, correlation, middleware, instrumentations, redactPayload };
    const shared = { ...forMessages, readiness, topology, deadlines, notify, log };
    const builder = new MessageBuilder({ ...forMessages, bufferLimit });
    const sending = { ...shared, bufferLimit, builder, targets, timeoutMs };

    const sender = new Sender(
      { channels, mode: confirms ? 'confirm' : 'written', resend: true, sendAttempts, bufferLimit },
      shared,
    );
    // Retries, parked copies and replies to queues are always confirmed, and are outside the publisher's cap.
    const copies = new Sender({ channels: 2, mode: 'confirm', resend: true, sendAttempts: 1 }, shared);
    const rpc = wireRpc({ ...sending, temporaryConnections, confirmed: copies });
    this.multiplexer = rpc.multiplexer;
    // The outbox's relay bounds its own batches, and tries a refused message again by itself.
    const relayed = new Sender({ channels, mode: 'confirm', resend: true, sendAttempts: 1 }, shared);
    this.envelopes = new StoredEnvelopes({ ...sending, sender: relayed });
    this.senders = [sender, relayed, copies, ...rpc.senders];
    this.rpc = new RpcClient(this.multiplexer);
    this.rpcDeps = rpc.serverDeps;

    const consumingDeps: ConsumingDeps = {
      ...shared,
      connection: consuming,
      copies,
      eventLoop: new EventLoopWatch(clock),
      publishTimeoutMs: timeoutMs,
      connectTimeoutMs,
      shutdownTimeoutMs,
    };
    if (!environment.movesWaitsItself) this.extensions.push(new WaitMovers(consumingDeps));
    const pauseStore = new PauseStore(
      consuming,
      temporaryConnections,
      upkeep.vhost,
      (message) =>
        new Promise((resolve, reject) => {
          const done = (error?: Error): void => (error ? reject(error) : resolve());
          copies.submit({ message, needs: [], timeoutMs: PAUSE_NOTE_MS, done });
        }),
    );
    const self = `${settings.connectionName} on ${hostname()}`;
    this.pauses = new StoredPauses(
      pauseStore,
      consumingDeps,
      settings.storedPause,
      self,
      environment.pausePeers,
    );
    const registry = (this.registry = new SubscriptionRegistry(consumingDeps, this.pauses));
    this.handlerConfig = {
      clock,
      stages: registry.stages,
      defaults: settings.consumers,
      overrides: settings.handlers,
      names,
      declare,
      serviceName,
      codecs,
    };
    this.consumers = new Consumers(registry, this.handlerConfig, consumingDeps);

    this.publisher = new Publisher({ ...sending, sender });

    this.poison = new PoisonQueues({
      clock,
      channels: lender,
      redactor: log.redactor,
      publishing,
      copies,
      topology,
      timeoutMs,
      maxMessageBytes,
      planOf,
      defaults: { via: defaultVia, mode: declare },
    });

    const healthKey = name === DEFAULT_CONNECTION ? 'rabbitmq' : `rabbitmq.${name}`;
    this.monitor = new RabbitMonitor(board, { consuming, publishing }, registry, healthKey, this.extensions);
  }
}

const MAX_UNROUTED_WARNINGS = 1000;

/** Logs what happens to the connections. A long outage gives one line for each cause, not for each try. */
function noticeLog(log: Log): Notify {
  const lastCause = new Map<ConnectionRole, string>();
  /** Each exchange and event whose messages no queue takes gets one warning. */
  const unrouted = new Set<string>();
  return (notice) => {
    switch (notice.type) {
      case 'connected':
        lastCause.delete(notice.role);
        return log.info(`The ${notice.role} connection to ${notice.endpoint} is open`);
      case 'disconnected':
        lastCause.set(notice.role, notice.error.message);
        return log.warn(`The ${notice.role} connection is down: ${notice.error.message}`);
      case 'recovering':
        if (lastCause.get(notice.role) === notice.error.message) return;
        lastCause.set(notice.role, notice.error.message);
        return log.warn(`The ${notice.role} connection did not open: ${notice.error.message}`);
      case 'blocked':
        return log.warn(`The broker has a resource alarm (${notice.reason}); publishes wait until it ends`);
      case 'unblocked':
        return log.info('The resource alarm has ended');
      case 'channel-error':
        if (notice.role === 'publishing' && notice.error.code === 'TIMEOUT') log.warn(notice.error.message);
        return;
      case 'queue-vanished':
        return log.error(
          `The ${notice.kind} queue "${notice.queue}" has vanished, and any messages that it held are lost. ` +
            'Someone deleted it, or a policy with "expires" did while the app could not keep it alive',
        );
      case 'exchange-vanished':
        return log.warn(
          `The exchange "${notice.exchange}" was deleted. Its events wait ten seconds, while subscribers bind their queues again`,
        );
      case 'unrouted': {
        const route = `${notice.exchange}\0${notice.routingKey}`;
        if (unrouted.has(route) || unrouted.size >= MAX_UNROUTED_WARNINGS) return;
        unrouted.add(route);
        return log.warn(
          `No queue is bound to the exchange "${notice.exchange}" for the event "${notice.routingKey}", so nobody gets it. ` +
            'Start its subscribers first, or emit with mandatory: true to make this an error',
        );
      }
      default:
    }
  };
}
