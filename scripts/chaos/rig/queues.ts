import { setTimeout as sleep } from 'node:timers/promises';
import { type Channel, type ChannelModel, connect, type Message } from 'amqplib';
import type { Broker } from '../../broker/index.js';
import { now } from './journal.js';
import { Hang, type Rig } from './rig.js';

const CLIENT_TIMEOUT_MS = 180_000;
/** The broker's counts are up to 5 s old, so only a later reading shows what the last handler left. */
const QUIET_MS = 6000;
const DRAIN_TIMEOUT_MS = 900_000;

export interface QueueDepth {
  readonly name: string;
  /** Includes what is unacked or being dead-lettered, which AMQP does not show. It may be 5 s old. */
  readonly messages: number;
}

export function isPoisonQueue(name: string): boolean {
  return name.endsWith('.poison');
}

export async function listQueues(node: Broker): Promise<QueueDepth[]> {
  const list = (): Promise<string> => node.ctl('list_queues', 'name', 'messages', '--formatter', 'json');
  // The command can time out during an election, which must not cost a whole run.
  return JSON.parse(await list().catch(list)) as QueueDepth[];
}

/** Connects with plain amqplib, past the proxies, so that the library has no say in what is declared or found. */
export async function withClient<T>(node: Broker, use: (client: ChannelModel) => Promise<T>): Promise<T> {
  // A queue without a leader never answers, and only the end of the socket ends the wait.
  const socket = new AbortController();
  const options = { timeout: CLIENT_TIMEOUT_MS, noDelay: true, signal: socket.signal };
  const client = (await connect(node.url, options)).on('error', () => {});
  const overdue = setTimeout(() => socket.abort(), CLIENT_TIMEOUT_MS);
  try {
    const result = await use(client);
    await client.close();
    return result;
  } finally {
    clearTimeout(overdue);
    socket.abort();
  }
}

export async function openChannel(client: ChannelModel): Promise<Channel> {
  return (await client.createChannel()).on('error', () => {});
}

/** Declares a queue that gets a copy of the matching events, in the order in which the broker got them. */
export function declareWitness(
  { nodes }: Rig,
  queue: string,
  { exchange, pattern }: { exchange: string; pattern: string },
): Promise<void> {
  return withClient(nodes[0]!, async (client) => {
    const channel = await openChannel(client);
    await channel.assertExchange(exchange, 'topic');
    await channel.assertQueue(queue, { arguments: { 'x-queue-type': 'quorum' } });
    await channel.bindQueue(queue, exchange, pattern);
  });
}

/** Empties the queues, and passes on each message in its queue's order. */
export function takeAll(
  node: Broker,
  queues: readonly string[],
  take: (message: Message, queue: string) => void,
): Promise<void> {
  return withClient(node, async (client) => {
    for (const queue of queues) {
      const channel = await openChannel(client);
      const depth = async (): Promise<number> => (await channel.checkQueue(queue)).messageCount;
      let left = await depth();
      let lastAt = now();
      if (left > 0) {
        await channel.prefetch(1000);
        const { consumerTag } = await channel.consume(queue, (message) => {
          if (!message) return;
          take(message, queue);
          channel.ack(message);
          left--;
          lastAt = now();
        });
        // A request can expire between the count and its delivery, so silence also ends the wait.
        while (left > 0 && (now() - lastAt < 10_000 || (await depth()) > 0)) await sleep(20);
        await channel.cancel(consumerTag);
      }
      await channel.close();
    }
  }).catch((cause: unknown) => {
    throw new Hang(`the queues could not be read: ${String(cause)}`);
  });
}

/** Waits until no handler has run for a while and every queue is empty, but for those in which messages end. */
export async function waitUntilDrained(
  rig: Rig,
  lastRunAt: () => number,
  isEndQueue: (name: string) => boolean,
): Promise<void> {
  // After a node's death, the broker can take minutes to try a dead-lettering again.
  const patienceMs = rig.settings.isReleased ? 40_000 : 200_000;
  const startedAt = now();
  const quietMs = (): number => now() - Math.max(startedAt, lastRunAt());
  for (;;) {
    await rig.expect('the handlers never came to rest', () => quietMs() > QUIET_MS, DRAIN_TIMEOUT_MS);
    const queues = await listQueues(rig.nodes[0]!);
    const full = queues.filter(({ name, messages }) => messages !== 0 && !isEndQueue(name));
    if (full.length === 0 && quietMs() > QUIET_MS) return;
    if (quietMs() > patienceMs)
      throw new Hang(
        `these queues did not empty: ${full.map(({ name, messages }) => `${name} (${messages})`).join(', ')}`,
      );
    await sleep(1000);
  }
}
