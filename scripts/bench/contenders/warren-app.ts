import type { DynamicModule, INestApplicationContext, Type } from '@nestjs/common';
import type * as Warren from 'nestjs-warren';
import { type Contender, HEADERS, type Order, orderMaker, type Setup } from '../contender.js';
import { boot, CheckedOrder } from './nest-app.js';

const EMPTY_MIDDLEWARE: Warren.RabbitMiddleware = {
  outgoing: () => undefined,
  incoming: () => undefined,
  around: (_, next) => next(),
};

/** The peers decode every header on arrival, so these handlers read one, which makes nestjs-warren decode them too. */
function checkHeaders({ headers }: Warren.MessageContext): void {
  if (headers.tenant !== HEADERS.tenant) throw new Error('A header was lost');
}

function limits({ prefetch, features }: Setup): { prefetch?: number; concurrency?: number } {
  return features.includes('defaults') ? {} : { prefetch, concurrency: prefetch };
}

/** The contender for one build of nestjs-warren. */
export function contenderOn({
  Consumer,
  Publisher,
  RabbitModule,
  RpcClient,
  RpcHandler,
}: typeof Warren): Contender {
  async function app(setup: Setup, providers: Type[]): Promise<INestApplicationContext> {
    const { url, features } = setup;
    const middleware = features.includes('middleware') ? { middleware: [EMPTY_MIDDLEWARE] } : {};
    const imports: DynamicModule[] = [RabbitModule.forRoot({ url, ...middleware })];
    if (features.includes('telemetry')) imports.push((await import('./telemetry.js')).telemetryModule());
    return boot(setup, { imports, providers });
  }

  return {
    consume(setup, handle) {
      const hasHeaders = setup.features.includes('headers');
      const payload = setup.features.includes('validation') ? CheckedOrder : undefined;
      const retry = setup.failsOnce ? { retry: { maxAttempts: 2, delaysMs: [0] } } : {};
      const fair = setup.features.includes('fairBy') ? { fairBy: (order: Order) => order.id } : {};
      const providers = setup.queues.map((queue) => {
        class Orders {
          @Consumer({ queue, name: queue, payload, ...limits(setup), ...retry, ...fair })
          async take(order: Order, ctx: unknown): Promise<void> {
            if (hasHeaders) checkHeaders(ctx as Warren.MessageContext);
            handle(order);
          }
        }
        return Orders;
      });
      return app(setup, providers);
    },

    async publisher(setup) {
      const context = await app(setup, []);
      const publisher = context.get(Publisher);
      const options = setup.features.includes('headers') ? { headers: HEADERS } : undefined;
      return {
        send: (order) => publisher.send(setup.queues[0], order, options),
        close: () => context.close(),
      };
    },

    async rpc(setup) {
      const [queue] = setup.queues;
      const options = setup.features.includes('headers') ? { headers: HEADERS } : undefined;
      class Echo {
        @RpcHandler({ queue, ...limits(setup) })
        async answer(order: Order, ctx: unknown): Promise<Order> {
          if (options) checkHeaders(ctx as Warren.MessageContext);
          return order;
        }
      }
      const context = await app(setup, [Echo]);
      const client = context.get(RpcClient);
      return { send: (order) => client.call(queue, order, options), close: () => context.close() };
    },

    async streams(setup) {
      const [queue] = setup.queues;
      const makeOrder = orderMaker(256);
      class Export {
        @RpcHandler({ queue })
        async *orders({ from, to }: { from: number; to: number }): AsyncGenerator<Order> {
          for (let id = from; id < to; id++) yield makeOrder(id);
        }
      }
      const context = await app(setup, [Export]);
      const client = context.get(RpcClient);
      return {
        stream: (range, take) => client.stream<Order>(queue, range).forEach(take),
        async iterate(range, take) {
          for await (const order of client.iterate<Order>(queue, range)) take(order);
        },
        close: () => context.close(),
      };
    },
  };
}
