import {
  AmqpConnection,
  RabbitMQModule,
  RabbitPayload,
  RabbitRPC,
  RabbitSubscribe,
} from '@golevelup/nestjs-rabbitmq';
import { type INestApplicationContext, type Type, ValidationPipe } from '@nestjs/common';
import { type Contender, HEADERS, type Order, type Setup } from '../contender.js';
import { boot, CheckedOrder } from './nest-app.js';

function app(setup: Setup, providers: Type[]): Promise<INestApplicationContext> {
  const tuning = {
    prefetchCount: setup.prefetch,
    defaultRpcTimeout: 30_000,
    connectionManagerOptions: { connectionOptions: { noDelay: true } },
  };
  const rabbit = RabbitMQModule.forRoot({
    uri: setup.url,
    ...(setup.features.includes('defaults') ? {} : tuning),
  });
  return boot(setup, { imports: [rabbit], providers });
}

export const contender: Contender = {
  consume(setup, handle) {
    const providers = setup.queues.map((queue) => {
      const options = { queue, createQueueIfNotExists: false };
      class Orders {
        @RabbitSubscribe(options)
        async take(order: Order): Promise<void> {
          handle(order);
        }
      }
      class CheckedOrders {
        @RabbitSubscribe(options)
        async take(
          @RabbitPayload(new ValidationPipe({ transform: true })) order: CheckedOrder,
        ): Promise<void> {
          handle(order);
        }
      }
      return setup.features.includes('validation') ? CheckedOrders : Orders;
    });
    return app(setup, providers);
  },

  async publisher(setup) {
    const context = await app(setup, []);
    const connection = context.get(AmqpConnection);
    const headers = setup.features.includes('headers') ? HEADERS : undefined;
    return {
      send: (order) => connection.publish('', setup.queues[0], order, { persistent: true, headers }),
      close: () => context.close(),
    };
  },

  async rpc(setup) {
    const [queue] = setup.queues;
    class Echo {
      @RabbitRPC({ queue, routingKey: queue, createQueueIfNotExists: false })
      async answer(order: Order): Promise<Order> {
        return order;
      }
    }
    const context = await app(setup, [Echo]);
    const connection = context.get(AmqpConnection);
    const headers = setup.features.includes('headers') ? HEADERS : undefined;
    return {
      send: (payload) => connection.request({ exchange: '', routingKey: queue, payload, headers }),
      close: () => context.close(),
    };
  },
};
