// The referee's own work on the broker, with plain amqplib.
import type { ConfirmChannel } from 'amqplib';
import { type ContenderName, HEADERS, type Order, orderMaker } from './contender.js';
import type { Leg } from './legs.js';
import type { Workload } from './workloads.js';

export interface Entry {
  readonly contender: ContenderName;
  readonly workload: Workload;
  readonly legs: readonly Leg[];
}

const FILL_WINDOW_BYTES = 4 * 1024 * 1024;

export function nameOf({ contender, workload }: Entry): string {
  return `${workload.id}-${contender}`;
}

export function queuesOf(entry: Entry): [string, ...string[]] {
  const idle = Array.from({ length: entry.workload.handlers - 1 }, (_, index) => `idle-${index}`);
  return [nameOf(entry), ...idle];
}

/** A run that failed may have left messages behind. */
export async function declare(channel: ConfirmChannel, entry: Entry): Promise<void> {
  for (const queue of queuesOf(entry)) {
    const { messageCount } = await channel.assertQueue(queue, {
      arguments: { 'x-queue-type': entry.workload.queueType },
    });
    if (messageCount > 0) await channel.purgeQueue(queue);
  }
}

/**
 * Gives each consumer the messages of a leg. The queues fill side by side, so that no queue's messages are fresher in the
 * broker than another's. Those that get the same messages share a fanout exchange, which saves most of the time.
 */
export async function fill(channel: ConfirmChannel, entries: readonly Entry[], leg: number): Promise<void> {
  const exchanges = new Map<string, { exchange: string; entry: Entry }>();
  for (const entry of entries.filter(({ workload }) => ['consume', 'retry'].includes(workload.kind))) {
    const { bytes, features } = entry.workload;
    const kind = JSON.stringify([isEnveloped(entry), features.includes('headers'), bytes, entry.legs]);
    const exchange = exchanges.get(kind)?.exchange ?? `fill-${exchanges.size}`;
    exchanges.set(kind, { exchange, entry });
    await channel.assertExchange(exchange, 'fanout');
    await channel.bindQueue(nameOf(entry), exchange, '');
  }
  await Promise.all(
    [...exchanges.values()].map(({ exchange, entry }) => send(channel, exchange, entry, leg)),
  );
  for (const { exchange } of exchanges.values()) await channel.deleteExchange(exchange);
}

const isEnveloped = ({ contender }: Entry): boolean => contender === 'microservices';

async function send(channel: ConfirmChannel, exchange: string, entry: Entry, leg: number): Promise<void> {
  const { bytes, features } = entry.workload;
  const { from, to } = entry.legs[leg] as Leg;
  const makeOrder = orderMaker(bytes);
  const window = Math.min(Math.ceil(FILL_WINDOW_BYTES / bytes), 2000);
  for (let id = from; id < to; id++) {
    const body = JSON.stringify(
      isEnveloped(entry) ? { pattern: 'order', data: makeOrder(id) } : makeOrder(id),
    );
    channel.publish(exchange, 'order', Buffer.from(body), {
      persistent: true,
      contentType: 'application/json',
      headers: features.includes('headers') ? HEADERS : undefined,
    });
    if ((id + 1) % window === 0) await channel.waitForConfirms();
  }
  await channel.waitForConfirms();
}

export async function expectDepth(channel: ConfirmChannel, entry: Entry, expected: number): Promise<void> {
  const { queue, messageCount } = await channel.checkQueue(nameOf(entry));
  if (messageCount !== expected) throw new Error(`${queue} left ${messageCount} messages, not ${expected}`);
}

/** Empties a publisher's queue, and checks that it held each message of the leg once. */
export async function verify(channel: ConfirmChannel, entry: Entry, leg: number): Promise<void> {
  const { from, to } = entry.legs[leg] as Leg;
  const [queue, total] = [nameOf(entry), to - from];
  await expectDepth(channel, entry, total);
  const ids = new Set<number>();
  let count = 0;
  const consumerTag = `referee-${queue}`;
  await new Promise<void>((resolve, reject) => {
    channel
      .consume(
        queue,
        (message) => {
          if (!message) return reject(new Error(`Queue ${queue} was deleted`));
          const body = JSON.parse(message.content.toString()) as Order & { data?: Order };
          ids.add((body.data ?? body).id);
          if (++count === total) resolve();
        },
        { consumerTag, noAck: true },
      )
      .catch(reject);
  });
  await channel.cancel(consumerTag);
  if (ids.size !== total) throw new Error(`Only ${ids.size} of ${total} messages arrived`);
}
