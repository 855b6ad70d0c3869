import { deferredQueueNames } from '../broker/topology/side-queues.js';
import type { Observable } from 'rxjs';
import type { RebindSchedule } from '../broker/topology/binding-watch.js';
import {
  topologyDeclarations,
  type TopologyOptions,
  topologyParser,
} from '../broker/topology/declaration.js';
import type { EventContract, QueueContract, RpcContract } from '../messages/contracts/contract.js';
import { describeRoute, type MessageContext } from '../messages/message.js';
import { Clock } from '../primitives/clock.js';
import { configError, RabbitError, refusal } from '../primitives/errors.js';
import { demand, integer, name } from '../primitives/option-parser.js';
import type { PublishOptions } from '../publishing/building/publish-options.js';
import type { RpcTarget } from '../rpc/client/rpc-client.js';
import type { Environment } from '../runtime/assembly.js';
import { DEFAULT_CONNECTION, replaceAddress } from '../runtime/settings.js';
import { Activity } from './activity.js';
import { SkippingClock, UnfakedClock } from './clocks.js';
import type { RecordedMessage } from './dialect.js';
import { FaultInjector, type FaultOptions, type InjectedFaults } from './faults.js';
import { type TestBrokerOptions, testBrokerOptionsParser } from './memory/broker-context.js';
import { MemoryBroker } from './memory/memory-broker.js';
import { transmit } from './memory/wire.js';
import type { HandledMessage, PoisonedMessage } from './recorder.js';
import { TestConnection } from './test-connection.js';

type Channelled<In, Out> = QueueContract<In, Out> | EventContract<In, Out>;
/** A contract, or the name of a queue, an exchange or a handler. */
type Filter<In, Out> = Channelled<In, Out> | RpcContract<In, unknown, Out, unknown> | string;
type Answer<T> = T | PromiseLike<T> | Observable<T> | AsyncIterable<T>;
type Responder = (request: any, ctx: MessageContext) => unknown;
type OneOrMore<T> = T | readonly T[];

const MAX_ROUNDS = 500;

/**
 * An in-memory broker, and a test's view of the apps that run on it.
 *
 * @example
 * const broker = app.get(TestBroker);
 * await broker.deliver(OrderPlaced, order);
 * expect(broker.handled(Emails)).toMatchObject([{ outcome: 'ack' }]);
 */
export class TestBroker {
  /** @internal */
  readonly environment: Environment;
  private readonly broker: MemoryBroker;
  private readonly activity: Activity;
  private readonly vhostOf: (connection: string) => string;
  private readonly testConnections = new Map<string, TestConnection>();
  private readonly connection: string = DEFAULT_CONNECTION;

  constructor(options?: TestBrokerOptions);
  /** @internal The broker and all its apps take their time and their randomness from `sharedClock`. */
  constructor(options: TestBrokerOptions, sharedClock: Clock | undefined);
  constructor(options: TestBrokerOptions = {}, sharedClock?: Clock) {
    const checked = demand(testBrokerOptionsParser, options, 'TestBroker: ');
    // A test's fake timers control the apps' deadlines, and must not stop the broker.
    this.broker = new MemoryBroker(sharedClock ?? new UnfakedClock(), checked);
    const hasFaults = (): boolean => this.broker.faults !== undefined;
    const clock = new SkippingClock(sharedClock ?? new Clock(), this.broker.context.time, hasFaults);
    this.activity = new Activity(this.broker.context, clock, checked.idleTimeoutMs);
    this.vhostOf = (connection) => (checked.shareVhost ? DEFAULT_CONNECTION : connection);
    const adapt = (given: unknown, connection: string): unknown =>
      replaceAddress(given, { url: 'amqp://in-memory', vhost: this.vhostOf(connection) });
    this.environment = {
      transport: this.broker,
      clock,
      adapt,
      rebinding: instantRebinding(),
      movesWaitsItself: true,
      pausePeers: new Set(),
    };
  }

  /** The same broker, for the messages, records and stubs of a named connection. */
  on(connection: string): TestBroker {
    const view = Object.create(TestBroker.prototype) as TestBroker;
    return Object.assign(view, this, { connection: demand(name, connection, 'connection') });
  }

  /**
   * Publishes as another service would, waits until all is idle, and gives the attempts that were made at the
   * message. The payload is not validated first. Rejects when the message reaches no queue.
   */
  deliver<In, Out>(
    to: Channelled<In, Out>,
    payload: NoInfer<In>,
    options?: PublishOptions,
  ): Promise<HandledMessage<Out>[]>;
  deliver(to: RpcTarget, payload: unknown, options?: PublishOptions): Promise<HandledMessage[]>;
  async deliver(to: unknown, payload: unknown, options?: PublishOptions): Promise<HandledMessage[]> {
    const { dialect, host, recorder } = this.testConnection();
    const draft = dialect.write(to, payload, options);
    if (draft.ready) await draft.ready;
    const message = transmit(draft.message);
    const { faults } = this.broker;
    if (faults instanceof FaultInjector) await faults.travel(host, message);
    const earlier = new Set(recorder.handled(undefined));
    const routing = host.publish(message);
    const failed = `Nothing was delivered to ${describeRoute(message)}`;
    const report = routing === 'routed' ? '' : (this.activity.faults?.report ?? '');
    if (routing === 'nacked') throw refusal('NACKED', `${failed}: a queue is full${report}`);
    if (routing === 'unroutable')
      throw refusal(
        'UNROUTABLE',
        `${failed}: no queue takes it; check the handler, and that app.init() has run${report}`,
      );
    this.broker.faults?.stored(host, message);
    await this.idle();
    const { messageId } = message.properties;
    return recorder
      .handled(undefined)
      .filter((run) => run.properties.messageId === messageId && !earlier.has(run));
  }

  /**
   * Resolves when no handler runs and no message moves. It does not wait for a delay. Rejects with `TIMEOUT` and
   * what is still busy, or with `CONFIG` when the app has used something that is not modelled.
   */
  idle(): Promise<void> {
    return this.activity.idle();
  }

  /** The app's publishes that succeeded, in the order in which it made them. Retries and replies are left out. */
  published<In = any>(filter?: Filter<In, unknown>): RecordedMessage<In>[] {
    return this.testConnection().recorder.sent('publish', filter);
  }

  /** The requests of the app's calls, whatever their answer. */
  calls<Request = any>(
    filter?: RpcContract<Request, unknown, unknown, unknown> | string,
  ): RecordedMessage<Request>[] {
    return this.testConnection().recorder.sent('call', filter);
  }

  /** Each attempt of the app's handlers, in the order in which they ended. */
  handled<Out = any>(filter?: Filter<unknown, Out>): HandledMessage<Out>[] {
    return this.testConnection().recorder.handled(filter);
  }

  /** The messages that were given up on, wherever `poison` sends them. */
  poisoned(filter?: Filter<unknown, unknown>): PoisonedMessage[] {
    return this.testConnection().recorder.poisoned(filter);
  }

  /** What waits in a queue and its deferred queues, without taking it. Throws `NOT_FOUND` when there is no such queue. */
  queued<In = any>(queue: QueueContract<In, unknown> | string): RecordedMessage<In>[] {
    const { dialect, host } = this.testConnection();
    const { routingKey } = dialect.target(queue);
    const { ready } = host.queues.get(routingKey) ?? host.queue(routingKey, this);
    const deferred = deferredQueueNames(routingKey).flatMap((name) => host.queues.get(name)?.ready ?? []);
    return [...ready, ...deferred].map(({ message }) => dialect.read(transmit(message), queue));
  }

  /** Forgets what was recorded, on every connection. Queues and stubs stay. */
  clear(): void {
    for (const { recorder } of this.testConnections.values()) recorder.clear();
  }

  /**
   * Answers calls as an `@RpcHandler` of another service would, in place of an earlier stub and of the app's own
   * handler. It may be set before the app starts. A list stands for as many instances: each answers a gather, beside
   * the app's own `broadcast` handler, and the first answers calls.
   */
  stubRpc<Query, Result>(
    contract: RpcContract<unknown, unknown, Query, Result>,
    respond: OneOrMore<(request: Query, ctx: MessageContext) => Answer<NoInfer<Result>>>,
  ): Promise<void>;
  stubRpc(target: RpcTarget, respond: OneOrMore<Responder>): Promise<void>;
  async stubRpc(target: unknown, respond: OneOrMore<Responder>): Promise<void> {
    const responders = [respond].flat();
    if (responders.length === 0 || responders.some((one) => typeof one !== 'function'))
      throw configError(['stubRpc needs a function that gives the reply, or a list of them']);
    await this.testConnection().stub(
      target,
      responders.map(
        (one) =>
          ({ payload, ctx }) =>
            one(payload, ctx),
      ),
    );
  }

  /** Creates what another service or an operator would have, such as a queue that the app only sends to. */
  declare(topology: TopologyOptions): void {
    const checked = demand(topologyParser, topology, 'topology');
    this.testConnection().declare(topologyDeclarations(checked, 'TestBroker.declare', 'assert'));
  }

  /**
   * Ends every retry delay, delayed send and batch wait, and those that follow, until none is left. To a recurring job
   * the skipped time is downtime, so what it has missed runs at the end.
   */
  async skipDelays(): Promise<void> {
    if (await this.broker.context.time.skipping(() => this.endDelays())) await this.idle();
  }

  private async endDelays(): Promise<void> {
    const { time } = this.broker.context;
    await this.idle();
    // A round ends every delay that is pending, so the rounds count one message's retries, not the messages.
    for (let rounds = 0; time.lastDelayAt !== undefined; rounds++) {
      if (rounds === MAX_ROUNDS) {
        const remedy = 'a message may be retried without end; step through it with advance()';
        throw new RabbitError(
          'TIMEOUT',
          `Delays are still pending after ${MAX_ROUNDS} rounds: ${remedy}${this.activity.faults?.report ?? ''}`,
        );
      }
      await this.activity.passUntil(time.lastDelayAt);
    }
  }

  /** Moves the broker's time on, and waits for what that sets off. Timeouts are not affected. */
  async advance(durationMs: number): Promise<void> {
    demand(integer(0), durationMs, 'durationMs');
    await this.idle();
    await this.activity.passUntil(this.broker.context.time.now + durationMs);
  }

  /** Starts an outage: every connection drops, and none opens. Queues keep their messages. */
  async disconnect(): Promise<void> {
    this.broker.cutOff();
    await this.idle();
  }

  /** Ends the outage, and resolves when the apps have recovered and are idle. */
  async reconnect(): Promise<void> {
    this.broker.restore();
    // A try that began during the outage ends first. Then none sits out its backoff.
    await this.broker.context.taskQueue.turn();
    for (const { connections } of this.activity.runtimes)
      for (const connection of connections) if (connection.lastError) connection.connect();
    await this.idle();
  }

  /**
   * From now on, messages come twice, come late and lose their connection, as they can on RabbitMQ. That holds on every
   * connection of this broker, and in place of earlier faults.
   *
   * @example
   * await broker.injectFaults({ seed }).run(async () => {
   *   await broker.deliver(Deposits, { cents: 100 });
   *   expect(ledger.balance).toBe(100);
   * });
   */
  injectFaults(options: FaultOptions = {}): InjectedFaults {
    return new FaultInjector(options, this.broker, this.activity);
  }

  /** @internal */
  testConnection(connection: string = this.connection): TestConnection {
    const known = this.testConnections.get(connection);
    if (known) return known;
    const host = this.broker.host(this.vhostOf(connection));
    const created = new TestConnection(connection, host, this.activity, this.environment);
    this.testConnections.set(connection, created);
    return created;
  }
}

/** All subscribers of the in-memory broker are in this process, so a sender has them poll at once, and no timer runs. */
function instantRebinding(): RebindSchedule {
  const polls = new Set<() => Promise<void>>();
  return {
    repeat(poll) {
      polls.add(poll);
      return () => void polls.delete(poll);
    },
    async awaitSubscribers(create) {
      await create();
      await Promise.all([...polls].map((poll) => poll()));
    },
  };
}
