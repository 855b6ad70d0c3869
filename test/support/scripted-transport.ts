import { AsyncLocalStorage } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import fc from 'fast-check';
import { onTestFinished, vi } from 'vitest';
import { Clock, type Timer } from '../../lib/primitives/clock.js';
import { RabbitError } from '../../lib/primitives/errors.js';
import type { MessageProperties, OutgoingMessage } from '../../lib/messages/message.js';
import { Runtime } from '../../lib/runtime/runtime.js';
import type {
  Channel,
  ChannelEvents,
  ConsumeRequest,
  RawConnectionEvents,
  QueueSpec,
  Transport,
} from '../../lib/broker/port.js';

/** What the broker does with a message. It is fixed at the write, whether or not the client ever hears of it. */
export type Fate = 'stored' | 'unroutable' | 'refused';

export interface Write {
  readonly channel: ScriptedChannel;
  readonly sequence: number;
  readonly message: OutgoingMessage;
  readonly fate: Fate;
  isReturned: boolean;
  isAnswered: boolean;
}

export interface Settled {
  readonly id: string;
  readonly how: 'ack' | 'requeue' | 'reject';
}

const LOST = new RabbitError('CONNECTION_LOST', 'The connection to the broker was lost');
const current = new AsyncLocalStorage<any>();
const done = async () => {};
const unused = (): never => {
  throw new Error('No script needs this operation');
};

export class ScriptedChannel {
  isOpen = true;
  consumer: ConsumeRequest | undefined;
  /** The ids of the unsettled deliveries, by tag. */
  readonly unsettled = new Map<number, string>();
  private readonly writes: Write[] = [];
  private lastTag = 0;

  constructor(
    private readonly broker: ScriptedTransport,
    readonly role: string,
    private readonly events: ChannelEvents,
  ) {}

  /** The side that the library sees. */
  readonly port: Channel = Object.assign(Object.create(this) as { isOpen: boolean }, {
    declareQueue: async ({ name }: QueueSpec) => ({ name, messageCount: 0, consumerCount: 0 }),
    checkQueue: async (name: string) => ({ name, messageCount: this.broker.depth, consumerCount: 0 }),
    declareExchange: done,
    checkExchange: done,
    bind: done,
    prefetch: done,
    deleteQueue: unused,
    purgeQueue: unused,
    deleteExchange: unused,
    unbind: unused,
    get: unused,
    beginTransaction: unused,
    commit: unused,
    native: unused,
    consume: async (request: ConsumeRequest) => ((this.consumer = request), 'tag'),
    cancel: async () => void (this.consumer = undefined),
    close: async () => void (this.isOpen = false),
    ack: (tag: number, multiple: boolean) => this.settle(tag, multiple, 'ack'),
    reject: (tag: number, requeue: boolean) => this.settle(tag, false, requeue ? 'requeue' : 'reject'),
    publish: (message: OutgoingMessage) => this.write(message),
  });

  deliver(id: string, body: string, properties: MessageProperties, redelivered: boolean): void {
    this.unsettled.set(++this.lastTag, id);
    this.consumer?.delivered({
      exchange: '',
      routingKey: this.consumer.queue,
      body: Buffer.from(body),
      properties: { ...properties, messageId: id },
      deliveryTag: this.lastTag,
      redelivered,
    });
  }

  /** Returns come in publish order, each before its confirm. */
  returnUpTo({ sequence }: Write): void {
    for (const write of this.writes.slice(0, sequence)) {
      if (write.fate !== 'unroutable' || write.isReturned) continue;
      write.isReturned = true;
      this.events.returned?.(write.message);
    }
  }

  /** Covers the earlier writes too, if that is wanted and they are all due the same answer. */
  answer(write: Write, wantsMultiple: boolean): void {
    const accepted = write.fate !== 'refused';
    const earlier = this.writes.slice(0, write.sequence).filter(({ isAnswered }) => !isAnswered);
    const multiple = wantsMultiple && earlier.every(({ fate }) => (fate !== 'refused') === accepted);
    if (multiple || write.fate === 'unroutable') this.returnUpTo(write);
    for (const covered of multiple ? earlier : [write]) covered.isAnswered = true;
    this.events.confirmed?.(write.sequence, multiple, accepted);
  }

  lose(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.events.closed?.(LOST);
  }

  private write(message: OutgoingMessage): void {
    if (!this.isOpen) throw LOST;
    const fate = this.broker.nextFate();
    const write = { channel: this, sequence: this.writes.length + 1, message, fate };
    this.writes.push({ ...write, isReturned: false, isAnswered: false });
    this.broker.writes.push(this.writes.at(-1)!);
  }

  private settle(tag: number, multiple: boolean, how: Settled['how']): void {
    if (!this.isOpen) return;
    if (!this.unsettled.has(tag))
      this.broker.violations.push(`${how} of tag ${tag}, which is not outstanding`);
    for (const [each, id] of this.unsettled) {
      if (each !== tag && !(multiple && each < tag)) continue;
      this.unsettled.delete(each);
      this.broker.onSettled({ id, how });
    }
  }
}

/** A broker that declares whatever it is asked to, and otherwise does only what a test tells it. */
export class ScriptedTransport implements Transport {
  readonly writes: Write[] = [];
  /** What a real broker would have closed the channel for. */
  readonly violations: string[] = [];
  readonly links = new Map<string, RawConnectionEvents>();
  /** How many ready messages a check finds in any queue. */
  depth = 0;
  onSettled: (settled: Settled) => void = () => {};
  private readonly channels: ScriptedChannel[] = [];

  /** Writes get these fates in turn; once they are used up, all are stored. */
  constructor(private readonly fates: readonly Fate[]) {}

  get openChannels(): ScriptedChannel[] {
    return this.channels.filter(({ isOpen }) => isOpen);
  }

  get unanswered(): Write[] {
    return this.writes.filter(({ channel, isAnswered }) => channel.isOpen && !isAnswered);
  }

  nextFate(): Fate {
    return this.fates[this.writes.length] ?? 'stored';
  }

  readonly connect: Transport['connect'] = async ({ role }, events) => {
    this.links.set(role, events);
    return {
      serverVersion: '4.2.0',
      updateSecret: done,
      close: done,
      openChannel: async (_, channelEvents) => {
        this.channels.push(new ScriptedChannel(this, role, channelEvents));
        return this.channels.at(-1)!.port;
      },
    };
  };

  loseLink(role: string): void {
    const events = this.links.get(role);
    this.links.delete(role);
    for (const channel of this.openChannels) if (channel.role === role) channel.lose();
    events?.lost(LOST);
  }
}

/** Timers and clocks move only by `pass`, until the test ends. */
export function useVirtualTime(): void {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
  Object.defineProperty(performance, 'now', { value: () => Date.now(), configurable: true });
  onTestFinished(() => {
    Reflect.deleteProperty(performance, 'now');
    vi.useRealTimers();
  });
}

export async function pass(ms: number): Promise<void> {
  await vi.advanceTimersByTimeAsync(ms);
}

/** Counts its own timers. The fake timers' count includes any that an earlier file's app sets meanwhile. */
class CountingClock extends Clock {
  readonly pending = new Set<Timer>();

  override after(delayMs: number, wake: () => void): Timer {
    const inner = super.after(delayMs, () => (this.pending.delete(timer), wake()));
    const timer: Timer = { cancel: () => (this.pending.delete(timer), inner.cancel()), unref: () => timer };
    this.pending.add(timer);
    return timer;
  }
}

/** How many timers a runtime from `startRuntime` has pending. */
export const pendingTimers = (runtime: Runtime) => (runtime.clock as CountingClock).pending.size;

/** The whole library below Nest, connected to `transport` and started. */
export async function startRuntime(transport: Transport, options: object = {}): Promise<Runtime> {
  const silent = { log() {}, warn() {}, error() {} };
  const all = { url: 'amqp://scripted', recovery: { jitter: false, maxMs: 100 }, ...options };
  const environment = { transport, clock: new CountingClock() };
  const runtime = new Runtime('default', all, current, silent, environment);
  runtime.plan([], []);
  await runtime.connect();
  await runtime.startConsuming();
  return runtime;
}

/** One of `items`, for any whole number. */
export function pick<T>(items: readonly T[], choice: number): T | undefined {
  return items[choice % items.length];
}

/** One kind of step in a script, for `fc.oneof`. */
export const step = <const T extends string, F extends object>(
  weight: number,
  kind: T,
  fields: { [K in keyof F]: fc.Arbitrary<F[K]> },
) => ({
  weight,
  arbitrary: fc.record<F>(fields).map((values) => ({ kind, ...values })),
});
