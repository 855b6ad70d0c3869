import { once } from 'node:events';
import { Connection, type Consumer, type ConsumerHandler } from 'rabbitmq-client';
import type { Contender, Order, Setup } from '../contender.js';

function open({ url }: Setup): Connection {
  const connection = new Connection({ url, noDelay: true });
  // Each consumer adds a listener.
  connection.setMaxListeners(0);
  return connection;
}

async function serve(
  connection: Connection,
  setup: Setup,
  queue: string,
  handle: ConsumerHandler,
): Promise<Consumer> {
  const { prefetch } = setup;
  const options = {
    queue,
    queueOptions: { passive: true },
    qos: { prefetchCount: prefetch },
    concurrency: prefetch,
  };
  const consumer = connection.createConsumer(options, handle);
  await once(consumer, 'ready');
  return consumer;
}

export const contender: Contender = {
  async consume(setup, handle) {
    const connection = open(setup);
    const consumers = await Promise.all(
      setup.queues.map((queue) => serve(connection, setup, queue, async ({ body }) => handle(body as Order))),
    );
    return {
      close: () => Promise.all(consumers.map((consumer) => consumer.close())).then(() => connection.close()),
    };
  },

  async publisher(setup) {
    const connection = open(setup);
    // A handshake that is still under way would time out while this process waits for its turn.
    await connection.onConnect();
    const publisher = connection.createPublisher({ confirm: true });
    return {
      send: (order) => publisher.send({ routingKey: setup.queues[0], durable: true }, order),
      close: () => publisher.close().then(() => connection.close()),
    };
  },

  async rpc(setup) {
    const [queue] = setup.queues;
    const connection = open(setup);
    const server = await serve(connection, setup, queue, (request, reply) => reply(request.body));
    // With confirms it listens for a reply only once the request is confirmed, and drops a reply that comes first.
    const client = connection.createRPCClient({ confirm: false });
    return {
      send: async (order) => (await client.send(queue, order)).body as Order,
      close: () => Promise.all([client.close(), server.close()]).then(() => connection.close()),
    };
  },
};
