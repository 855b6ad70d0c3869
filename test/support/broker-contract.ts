// The in-memory broker follows RabbitMQ 4.2. This suite also runs on 3.13 and 3.10, whose quorum queues differ:
// - A returned message goes last, unless the queue has `x-delivery-limit`. On 4.2 it goes first, behind earlier returns.
// - Without `x-delivery-limit` there is no limit, and with -1 the first return is too many. On 4.2 those mean 20 and none.
// - A message that was rejected from another quorum queue arrives as new. On 4.2 it is `redelivered`, with its count.
// - A single active consumer stays active when one of higher priority joins. On 4.2 it hands over once it has settled.
// There, a classic queue whose single active consumer cancels also keeps its backlog until something else happens in it.
import { describe, expect, onTestFinished } from 'vitest';
import { parseEndpoints } from '../../lib/broker/connection/endpoints.js';
import type { RabbitError } from '../../lib/primitives/errors.js';
import type { IncomingMessage, MessageProperties, WireMessage } from '../../lib/messages/message.js';
import { Clock } from '../../lib/primitives/clock.js';
import { MemoryBroker } from '../../lib/testing/memory/memory-broker.js';
import { AmqplibTransport } from '../../lib/broker/amqplib/amqplib-transport.js';
import type {
  BindingSpec,
  ChannelMode,
  ConsumeRequest,
  ExchangeSpec,
  RawConnection,
  QueueSpec,
  Transport,
} from '../../lib/broker/port.js';
import { startProxy } from './faults.js';
import { perTest } from './per-test.js';
import { until } from './until.js';
import { testVhost } from './vhost.js';

interface Subject {
  readonly transport: Transport;
  readonly url: string;
  cut(): void;
  limitByPolicy(maxLength: number): Promise<void>;
}

const SUBJECTS: Record<string, () => Promise<Subject>> = {
  'the in-memory broker': async () => {
    const broker = new MemoryBroker(new Clock());
    // The simulation applies a policy in this way.
    const limitByPolicy = async (maxLength: number) => {
      const host = broker.host('/');
      const declare = host.declareQueue.bind(host);
      host.declareQueue = (...given) => {
        const queue = declare(...given);
        Object.assign(queue.rules, { maxLength, rejectsWhenFull: true });
        return queue;
      };
    };
    return {
      transport: broker,
      url: 'amqp://in-memory',
      cut: () => (broker.cutOff(), broker.restore()),
      limitByPolicy,
    };
  },
  RabbitMQ: async () => {
    const proxy = await startProxy();
    const limitByPolicy = async (maxLength: number) =>
      (await testVhost()).setPolicy('limit', '.*', { 'max-length': maxLength, overflow: 'reject-publish' });
    return {
      transport: new AmqplibTransport(new Clock()),
      url: proxy.url,
      cut: () => proxy.cut(),
      limitByPolicy,
    };
  },
};

export const QUORUM = { 'x-queue-type': 'quorum' };
export const TYPES = [
  ['classic', {}],
  ['quorum', QUORUM],
] as const;
export const TO_DEAD = { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': 'dead' };
export const texts = (messages: readonly WireMessage[]) => messages.map(({ body }) => body.toString());

/** A channel with all its events in lists, and short forms of its operations. */
async function openChannel(link: RawConnection, mode: ChannelMode, log: string[]) {
  const [closed, returned] = [[] as RabbitError[], [] as WireMessage[]];
  const answers = new Map<number, boolean>();
  let published = 0;
  const channel = await link.openChannel(mode, {
    closed: (error) => void (closed.push(error), log.push('closed')),
    returned: (message) => void (returned.push(message), log.push('returned')),
    confirmed(sequence, multiple, accepted) {
      for (let n = multiple ? 1 : sequence; n <= sequence; n++) if (!answers.has(n)) answers.set(n, accepted);
      log.push('confirmed');
    },
  });
  const write = (
    exchange: string,
    routingKey: string,
    text: string,
    properties: MessageProperties = {},
    mandatory = false,
  ) => {
    channel.publish({ exchange, routingKey, body: Buffer.from(text), properties, mandatory });
    return ++published;
  };
  /** Resolves with whether the broker accepted it. */
  const publish = async (...message: Parameters<typeof write>) => {
    const sequence = write(...message);
    await until(() => answers.has(sequence) || closed.length > 0);
    return answers.get(sequence) ?? Promise.reject(closed[0]);
  };
  const take = (queue: string) => until(() => channel.get(queue));
  return {
    channel,
    closed,
    returned,
    write,
    publish,
    take,
    async send(queue: string, ...bodies: string[]) {
      for (const text of bodies) expect(await publish('', queue, text)).toBe(true);
    },
    queue: (name: string, table = {}, spec: Partial<QueueSpec> = {}) =>
      channel.declareQueue({
        name,
        durable: true,
        exclusive: false,
        autoDelete: false,
        arguments: table,
        ...spec,
      }),
    exchange: (name: string, type: string, spec: Partial<ExchangeSpec> = {}) =>
      channel.declareExchange({
        name,
        type,
        durable: true,
        internal: false,
        autoDelete: false,
        arguments: {},
        ...spec,
      }),
    bind: (...given: Parameters<typeof binding>) => channel.bind(binding(...given)),
    depth: async (queue: string) => (await channel.checkQueue(queue)).messageCount,
    /** Takes and acks all that is ready. */
    async drain(queue: string) {
      const messages: IncomingMessage[] = [];
      for (let next; (next = await channel.get(queue)); channel.ack(next.deliveryTag, false))
        messages.push(next);
      return texts(messages);
    },
    async consume(queue: string, request: Partial<ConsumeRequest> = {}) {
      const got: IncomingMessage[] = [];
      const tag = await channel.consume({
        queue,
        delivered: (message) => got.push(message),
        cancelled: () => log.push('cancelled'),
        ...request,
      });
      const first = async (count: number) => (await until(() => got.length >= count), got.slice(0, count));
      return { got, tag, first };
    },
  };
}

export function binding(
  source: string,
  destination: string,
  routingKey = '',
  rest: Partial<BindingSpec> = {},
): BindingSpec {
  return { source, destination, to: 'queue', routingKey, arguments: {}, ...rest };
}

async function connect({ transport, url }: Pick<Subject, 'transport' | 'url'>, fastPath?: boolean) {
  const log: string[] = [];
  const request = {
    endpoint: parseEndpoints({ url }, false, [])[0]!,
    name: 'contract',
    fastPath,
    role: 'consuming',
    tls: undefined,
    externalAuth: false,
    heartbeatSeconds: 60,
    timeoutMs: 60_000,
    signal: new AbortController().signal,
  } as const;
  const link = await transport.connect(request, {
    lost: (error) => log.push(`lost ${error.code}`),
    blocked() {},
    unblocked() {},
  });
  onTestFinished(() => link.close());
  return { link, log, open: (mode: ChannelMode = 'confirm') => openChannel(link, mode, log) };
}

/** A confirm channel on this test's vhost, which reads and writes exact bytes even when the run has the fast path off. */
export async function openRealChannel() {
  return (
    await connect({ transport: new AmqplibTransport(new Clock()), url: (await testVhost()).url }, true)
  ).open();
}

export type ContractChannel = Awaited<ReturnType<typeof openChannel>>;

export interface Contract {
  /** One more connection to this test's broker. */
  readonly connect: () => ReturnType<typeof connect>;
  /** A channel on this test's first connection. */
  readonly open: (mode?: ChannelMode) => Promise<ContractChannel>;
  /** Whether the broker is older than this version, such as `4.0`. The in-memory broker is 4.2. */
  readonly isBefore: (version: string) => Promise<boolean>;
  /** Gives every queue that is declared from now on a `max-length` with `reject-publish`. */
  readonly limitByPolicy: (maxLength: number) => Promise<void>;
  /** Drops every connection. */
  readonly cut: () => Promise<void>;
}

/** Defines the same tests for the in-memory broker and for RabbitMQ. */
export function onEveryBroker(define: (contract: Contract) => void): void {
  describe.each(Object.keys(SUBJECTS))('%s', (name) => {
    const subject = perTest(SUBJECTS[name]!);
    const another = async () => connect(await subject());
    const first = perTest(another);
    define({
      connect: another,
      open: async (mode) => (await first()).open(mode),
      isBefore: async (version) =>
        (await first()).link.serverVersion.localeCompare(version, 'en', { numeric: true }) < 0,
      limitByPolicy: async (maxLength) => (await subject()).limitByPolicy(maxLength),
      cut: async () => (await subject()).cut(),
    });
  });
}
