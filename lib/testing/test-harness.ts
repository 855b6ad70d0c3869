import { performance } from 'node:perf_hooks';
import { RabbitError } from '../message/errors.js';
import { isObject } from '../options/option-parser.js';
import type { Environment } from '../runtime/assembly.js';
import { DEFAULT_CONNECTION } from '../runtime/settings.js';
import { Activity } from './activity.js';
import { setImmediate, setTimeout } from './memory/task-queue.js';
import { MemoryBroker } from './memory/memory-broker.js';
import { TestConnection } from './test-connection.js';
import type { TestBrokerOptions } from './test-broker-options.js';

/** Under the 5 s of Jest and vitest, so that the reason is seen before their own timeout. */
const DEFAULT_IDLE_TIMEOUT_MS = 4000;
/** A longer gap between two looks is a stall of the process, which is not held against the app. */
const MAX_GAP_MS = 100;
const QUIET_TURNS = 3;
const MAX_ROUNDS = 500;
const ADDRESS_OPTIONS = ['url', 'hosts', 'username', 'password', 'vhost', 'tls', 'credentials'];

/** One in-memory broker and the connections that run on it. */
export class TestHarness {
  readonly environment: Environment;
  private readonly broker: MemoryBroker;
  private readonly activity: Activity;
  private readonly testConnections = new Map<string, TestConnection>();

  constructor(private readonly options: TestBrokerOptions) {
    this.broker = new MemoryBroker({
      isFrozen: options.delays === 'frozen',
      ignoredArguments: options.ignoreArguments,
    });
    this.activity = new Activity(this.broker.context);
    this.environment = {
      transport: this.broker,
      clock: this.activity,
      adapt: (...given) => this.readdress(...given),
    };
  }

  testConnection(connection: string): TestConnection {
    let testConnection = this.testConnections.get(connection);
    if (!testConnection) {
      testConnection = new TestConnection(
        connection,
        this.broker.host(this.vhostOf(connection)),
        this.activity,
        this.environment,
      );
      this.testConnections.set(connection, testConnection);
    }
    return testConnection;
  }

  clear(): void {
    for (const { recorder } of this.testConnections.values()) recorder.clear();
  }

  async idle(): Promise<void> {
    do await this.untilQuiet();
    while (await this.flushExtensions());
  }

  /** Lets the entry points do what is due, such as relaying an outbox. Resolves with whether any had work. */
  private async flushExtensions(): Promise<boolean> {
    const hadWork = await Promise.all(
      [...this.activity.runtimes].map((runtime) => runtime.flushExtensions()),
    );
    return hadWork.includes(true);
  }

  private async untilQuiet(): Promise<void> {
    const { taskQueue, unmodelledUses } = this.broker.context;
    const { idleTimeoutMs = DEFAULT_IDLE_TIMEOUT_MS } = this.options;
    // Several turns, since the app's promises carry work from one visible step to the next.
    for (let quiet = 0, waitedMs = 0; quiet < QUIET_TURNS;) {
      const since = performance.now();
      await new Promise((resolve) =>
        quiet === 0 && waitedMs > 10 && taskQueue.isEmpty ? setTimeout(resolve, 1) : setImmediate(resolve),
      );
      waitedMs += Math.min(performance.now() - since, MAX_GAP_MS);
      const [unmodelled] = unmodelledUses.splice(0);
      if (unmodelled) throw unmodelled;
      const { busyReason } = this.activity;
      quiet = busyReason === undefined ? quiet + 1 : 0;
      if (busyReason !== undefined && waitedMs > idleTimeoutMs)
        throw new RabbitError(
          'TIMEOUT',
          `The app was not idle within idleTimeoutMs (${idleTimeoutMs}): ${busyReason}`,
        );
    }
  }

  async advance(durationMs: number): Promise<void> {
    const { virtualClock } = this.broker.context;
    await this.idle();
    await this.passUntil(virtualClock.now + durationMs);
  }

  async skipDelays(): Promise<void> {
    const { virtualClock } = this.broker.context;
    await this.idle();
    // A round ends every delay that is pending, so the rounds count one message's retries, not the messages.
    for (let rounds = 0; virtualClock.lastDelayAt !== undefined; rounds++) {
      if (rounds === MAX_ROUNDS) {
        const remedy = 'a message may be retried without end; step through it with advance()';
        throw new RabbitError('TIMEOUT', `Delays are still pending after ${MAX_ROUNDS} rounds: ${remedy}`);
      }
      await this.passUntil(virtualClock.lastDelayAt);
    }
  }

  async disconnect(): Promise<void> {
    this.broker.cutOff();
    await this.idle();
  }

  async reconnect(): Promise<void> {
    this.broker.restore();
    // A try that began during the outage ends first. Then none sits out its backoff.
    await this.broker.context.taskQueue.turn();
    for (const { connections } of this.activity.runtimes)
      for (const connection of connections) if (connection.lastError) connection.connect();
    await this.idle();
  }

  /** One alarm at a time, so that what each sets off happens in its order. */
  private async passUntil(end: number): Promise<void> {
    const { virtualClock } = this.broker.context;
    do {
      virtualClock.jumpTo(Math.min(virtualClock.nextAlarmAt ?? end, end));
      await this.idle();
    } while (virtualClock.now < end);
  }

  private vhostOf(connection: string): string {
    return this.options.shareVhost ? DEFAULT_CONNECTION : connection;
  }

  private readdress(options: unknown, connection: string): unknown {
    if (!isObject(options)) return options;
    const kept = Object.entries(options).filter(([key]) => !ADDRESS_OPTIONS.includes(key));
    return { ...Object.fromEntries(kept), url: 'amqp://in-memory', vhost: this.vhostOf(connection) };
  }
}
