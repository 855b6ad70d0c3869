import { createHash } from 'node:crypto';
import { Header, type IncomingMessage, type WireMessage } from '../messages/message.js';
import { RabbitError } from '../primitives/errors.js';
import { demand, fields, integer, satisfying } from '../primitives/option-parser.js';
import type { Activity } from './activity.js';
import type { MemoryBroker } from './memory/memory-broker.js';
import type { FaultHooks, MemoryChannel } from './memory/memory-channel.js';
import type { Queue } from './memory/queues.js';
import type { VirtualHost } from './memory/virtual-host.js';

export interface FaultOptions {
  /** The same seed gives the same faults. Without one, the kit chooses a seed and prints it. */
  seed?: number;
  /**
   * The chance that a publish is stored twice, as when its confirm is lost and it is sent again. Default 0.2. Calls,
   * replies, transactions and retries are not doubled.
   */
  duplicates?: number;
  /**
   * The chance that a message is late, so that those of other queues and other senders pass it. One sender's messages
   * to one consumer keep their order. Default 0.3.
   */
  reorder?: number;
  /**
   * The chance that a message's first delivery costs the app its consuming connection before the ack. Default 0.1. A
   * `broadcast` handler can then miss events, as on RabbitMQ.
   */
  connectionLoss?: number;
}

/** The faults that `TestBroker.injectFaults` has started. */
export interface InjectedFaults {
  readonly seed: number;
  /** One line for each fault so far, in order. */
  readonly log: readonly string[];
  /**
   * Runs `test`. What it throws, such as a failed `expect`, gains the seed and the log. The faults go on afterwards,
   * until `stop()` or the next `injectFaults`.
   */
  run<T>(test: () => T | PromiseLike<T>): Promise<T>;
  /** Ends the faults, and lets late messages arrive. */
  stop(): void;
}

type Fault = Exclude<keyof FaultOptions, 'seed'>;

const DEFAULT_CHANCES: Record<Fault, number> = { duplicates: 0.2, reorder: 0.3, connectionLoss: 0.1 };
const MAX_LINES_IN_ERROR = 20;

const probability = satisfying<number>(
  'a probability from 0 to 1',
  (value) => typeof value === 'number' && value >= 0 && value <= 1,
);
const optionsParser = fields<FaultOptions>({
  seed: integer(0),
  duplicates: probability,
  reorder: probability,
  connectionLoss: probability,
});

/** Decides from a seed which messages meet a fault, and causes it. */
export class FaultInjector implements InjectedFaults, FaultHooks {
  readonly seed: number;
  readonly log: string[] = [];
  private readonly chances: Record<Fault, number>;
  private readonly counts = new Map<string, number>();
  private readonly publishedIds = new Set<string>();
  private readonly streamedOffsets = new Set<string>();
  /** For a channel whose connection is to drop, the delivery whose ack will not arrive. */
  private readonly lostAcks = new WeakMap<MemoryChannel, { readonly tag: number; readonly what: string }>();
  /** The messages that have come again, and are not settled yet. */
  private redeliveries: { readonly channel: MemoryChannel; readonly tag: number }[] = [];
  /** Each function lets a late message arrive. */
  private readonly late: (() => void)[] = [];

  constructor(
    options: unknown,
    private readonly broker: MemoryBroker,
    private readonly activity: Activity,
  ) {
    const { seed, ...chances } = demand(optionsParser, options, 'injectFaults: ');
    this.seed = seed ?? Math.floor(broker.context.clock.random() * 1e9);
    this.chances = { ...DEFAULT_CHANCES, ...chances };
    broker.faults?.stop();
    broker.faults = activity.faults = this;
    // Test runners show the console's output with its test, and Nest's testing module silences the logger.
    if (seed === undefined) console.info(`To repeat this run, use injectFaults({ seed: ${this.seed} })`);
  }

  get isHolding(): boolean {
    return this.late.length > 0;
  }

  get report(): string {
    const { seed, log } = this;
    const omitted = log.length - MAX_LINES_IN_ERROR;
    const lines = omitted > 0 ? [`(${omitted} earlier faults)`, ...log.slice(omitted)] : log;
    const list = lines.map((line) => `\n  - ${line}`).join('') || ' no fault yet';
    return `\n\nWith injectFaults({ seed: ${seed} }):${list}`;
  }

  async run<T>(test: () => T | PromiseLike<T>): Promise<T> {
    if (typeof test !== 'function') throw new TypeError('run needs a function that holds the test');
    try {
      return await test();
    } catch (error) {
      throw withReport(error, this.report);
    }
  }

  stop(): void {
    if (this.broker.faults === this) this.broker.faults = this.activity.faults = undefined;
    for (const arrive of this.late.splice(0)) arrive();
  }

  /** Each `deliver` stands for a sender of its own, so one that is not awaited may be passed by the next. */
  async travel(host: VirtualHost, message: WireMessage): Promise<void> {
    const route = routeOf(host, message);
    const what = `deliver() ${this.count(`deliver ${route}`)} to ${route}`;
    if (!this.strikes('reorder', what)) return;
    this.log.push(`reorder: ${what} reaches the broker late`);
    await new Promise<void>((arrive) => this.hold(arrive));
  }

  stored(host: VirtualHost, message: WireMessage): void {
    const { messageId, replyTo } = message.properties;
    // A call is never sent twice. A known id is a retry or a parked copy, whose duplicates would multiply.
    if (messageId === undefined || replyTo !== undefined || this.publishedIds.has(messageId)) return;
    if (host.replyAddresses.has(message.routingKey)) return;
    this.publishedIds.add(messageId);
    const route = routeOf(host, message);
    const what = `publish ${this.count(`publish ${route}`)} to ${route}`;
    if (!this.strikes('duplicates', what)) return;
    this.log.push(`duplicates: ${what} is stored twice`);
    host.publish(message);
  }

  delivering(channel: MemoryChannel, queue: Queue, message: IncomingMessage): void {
    const subject = subjectOf(queue);
    const what = `delivery ${this.count(`delivery ${subject}`)} from ${subject}`;
    // A caller waits in real time, and often in a handler, so a request would only sit out the longest hold.
    if (message.properties.replyTo !== undefined) channel.resume();
    else if (!channel.isStalled && this.strikes('reorder', what)) {
      this.log.push(`reorder: ${what} is late, and so are those behind it`);
      channel.stall();
      this.hold(() => channel.resume());
    }
    if (!this.isFirstDelivery(queue, message))
      return void this.redeliveries.push({ channel, tag: message.deliveryTag });
    if (!this.strikes('connectionLoss', what)) return;
    if (this.draw(`moment ${what}`) < 0.5)
      this.broker.context.taskQueue.post(() => this.drop(channel, `as ${what} arrives`));
    else if (!this.lostAcks.has(channel)) this.lostAcks.set(channel, { tag: message.deliveryTag, what });
  }

  settling(channel: MemoryChannel, tag: number, multiple: boolean): void {
    const isCovered = (other: number): boolean => (multiple ? other <= tag : other === tag);
    const lost = this.lostAcks.get(channel);
    if (lost && isCovered(lost.tag)) {
      this.lostAcks.delete(channel);
      this.drop(channel, `with the ack of ${lost.what}`);
    }
    this.redeliveries = this.redeliveries.filter((held) => held.channel !== channel || !isCovered(held.tag));
  }

  private isFirstDelivery(queue: Queue, { redelivered, properties }: IncomingMessage): boolean {
    if (queue.rules.type !== 'stream') return !redelivered;
    const { size } = this.streamedOffsets;
    return (
      this.streamedOffsets.add(`${queue.name} ${Number(properties.headers?.[Header.streamOffset])}`).size >
      size
    );
  }

  private drop(channel: MemoryChannel, when: string): void {
    this.redeliveries = this.redeliveries.filter((held) => isAlive(held.channel));
    // The apps get over one loss before the next. Otherwise a handler's own calls could abort it without end.
    if (this.broker.faults !== this || !isAlive(channel) || this.redeliveries.length > 0) return;
    this.log.push(`connectionLoss: the connection drops ${when}`);
    const cause = `injectFaults({ seed: ${this.seed} })`;
    const error = new RabbitError('CONNECTION_LOST', `The connection to the broker was lost: ${cause}`);
    this.broker.drop(channel.connection, error);
    // The app has heard of the loss by then. Its backoff would take real time, and a different time in each run.
    this.broker.context.taskQueue.post(() => {
      for (const { connections } of this.activity.runtimes)
        for (const connection of connections) if (connection.lastError === error) connection.connect();
    });
  }

  private hold(arrive: () => void): void {
    if (this.late.push(arrive) === 1) void this.releaseInTurn();
  }

  /** A message is late until all else has happened, which does not depend on how fast the machine is. */
  private async releaseInTurn(): Promise<void> {
    do {
      const isCalm = await this.activity.untilCalm();
      const chosen = Math.floor(this.draw(`arrival ${this.count('arrival')}`) * this.late.length);
      // A handler that does not end may be waiting for any of them.
      for (const arrive of isCalm ? this.late.splice(chosen, 1) : this.late.splice(0)) arrive();
    } while (this.late.length > 0);
  }

  private strikes(fault: Fault, occasion: string): boolean {
    return this.draw(`${fault} ${occasion}`) < this.chances[fault];
  }

  /** Each occasion has its own number, so that traffic on one queue does not shift the faults of another. */
  private draw(occasion: string): number {
    return createHash('sha256').update(`${this.seed} ${occasion}`).digest().readUInt32BE() / 2 ** 32;
  }

  private count(what: string): number {
    const count = (this.counts.get(what) ?? 0) + 1;
    this.counts.set(what, count);
    return count;
  }
}

function isAlive(channel: MemoryChannel): boolean {
  return channel.connection.channels.has(channel);
}

/** A temporary queue has another name in each run, so its name must not decide anything. */
function subjectOf(queue: Queue | undefined): string {
  return queue?.rules.identity.durable ? `queue "${queue.name}"` : 'a temporary queue';
}

function routeOf(host: VirtualHost, { exchange, routingKey }: WireMessage): string {
  return exchange === '' ? subjectOf(host.queues.get(routingKey)) : `exchange "${exchange}"`;
}

/** Keeps the error itself where it can, since a test runner takes its diff from it. */
function withReport(error: unknown, report: string): unknown {
  const { message, stack } = Object(error) as Partial<Error>;
  if (typeof message !== 'string') return new Error(`${String(error)}${report}`, { cause: error });
  if (message.includes(report.slice(0, report.indexOf('):') + 2))) return error;
  if (!Reflect.set(error as Error, 'message', message + report))
    return new Error(message + report, { cause: error });
  // Jest prints the stack, which holds a copy of the message.
  if (typeof stack === 'string')
    Reflect.set(
      error as Error,
      'stack',
      stack.replace(message, () => message + report),
    );
  return error;
}
