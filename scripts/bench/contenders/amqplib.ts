import { randomUUID } from 'node:crypto';
import { type Channel, type ChannelModel, connect, type Message } from 'amqplib';
import type { Contender, Order, Running, Setup } from '../contender.js';

const REPLY_TO = 'amq.rabbitmq.reply-to';

const open = ({ url }: Setup): Promise<ChannelModel> => connect(url, { noDelay: true });
const bytes = (order: Order): Buffer => Buffer.from(JSON.stringify(order));
const parse = (message: Message): Order => JSON.parse(message.content.toString()) as Order;

async function serve(
  connection: ChannelModel,
  queue: string,
  prefetch: number,
  handle: (message: Message, channel: Channel) => Promise<void>,
): Promise<Channel> {
  const channel = await connection.createChannel();
  await channel.prefetch(prefetch);
  await channel.consume(
    queue,
    (message) => message && void handle(message, channel).then(() => channel.ack(message)),
  );
  return channel;
}

/** A message that fails goes to the back of its queue as a copy that counts the attempt. It is acked once that is confirmed. */
async function serveWithRetries(setup: Setup, handle: (order: Order) => void): Promise<Running> {
  const [queue] = setup.queues;
  const connection = await open(setup);
  const copies = await connection.createConfirmChannel();
  const take = async (message: Message): Promise<void> => handle(parse(message));
  const copy = ({ content, properties }: Message): Promise<void> =>
    new Promise((resolve, reject) => {
      const headers = { ...properties.headers, attempts: Number(properties.headers?.attempts ?? 0) + 1 };
      copies.sendToQueue(queue, content, { ...properties, headers, mandatory: true }, (error: unknown) =>
        error ? reject(error) : resolve(),
      );
    });
  const channel = await serve(connection, queue, setup.prefetch, (message) =>
    take(message).catch(() => copy(message)),
  );
  return { close: () => channel.close().then(() => connection.close()) };
}

export const contender: Contender = {
  async consume(setup, handle) {
    if (setup.failsOnce) return serveWithRetries(setup, handle);
    const connection = await open(setup);
    const channels = await Promise.all(
      setup.queues.map((queue) =>
        serve(connection, queue, setup.prefetch, async (message) => handle(parse(message))),
      ),
    );
    return {
      close: () => Promise.all(channels.map((channel) => channel.close())).then(() => connection.close()),
    };
  },

  async publisher(setup) {
    const connection = await open(setup);
    const channel = await connection.createConfirmChannel();
    return {
      send: (order) =>
        new Promise<void>((resolve, reject) => {
          channel.sendToQueue(setup.queues[0], bytes(order), { persistent: true }, (error: unknown) =>
            error ? reject(error) : resolve(),
          );
        }),
      close: () => connection.close(),
    };
  },

  async rpc(setup) {
    const [queue] = setup.queues;
    const connection = await open(setup);
    const server = await serve(connection, queue, setup.prefetch, async (message, channel) => {
      const { replyTo, correlationId } = message.properties as { replyTo: string; correlationId: string };
      channel.sendToQueue(replyTo, bytes(parse(message)), { correlationId });
    });
    const pending = new Map<unknown, (order: Order) => void>();
    const client = await connection.createConfirmChannel();
    const receive = (reply: Message | null): void => {
      if (!reply) return;
      pending.get(reply.properties.correlationId)?.(parse(reply));
      pending.delete(reply.properties.correlationId);
    };
    await client.consume(REPLY_TO, receive, { noAck: true });
    return {
      send: (order) =>
        new Promise((resolve) => {
          const correlationId = randomUUID();
          pending.set(correlationId, resolve);
          client.sendToQueue(queue, bytes(order), { replyTo: REPLY_TO, correlationId });
        }),
      close: () => server.close().then(() => connection.close()),
    };
  },
};
