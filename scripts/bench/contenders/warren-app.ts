import type { DynamicModule, INestApplicationContext, Type } from '@nestjs/common';
import type * as Warren from 'nestjs-warren';
import { type Contender, HEADERS, type Order, orderMaker, type Sender, type Setup } from '../contender.js';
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

export type SendWith = (order: Order, options?: { headers: Warren.MessageHeaders }) => PromiseLike<unknown>;

/** An app's own code around its handlers and its sends, which takes the place of the telemetry module. */
interface Wrapping {
  /** The function is called as a handler starts, and gives the one to call as it ends. */
  handling(setup: Setup, kind: 'consumer' | 'rpc'): (ctx: Warren.MessageContext) => () => void;
  sending(setup: Setup, kind: 'publish' | 'call', send: SendWith): Sender['send'];
}

let hasSeenBacklog = false;

/** A key is asked for only while the backlog is long, which the workload is meant to avoid. */
function keyOf({ id }: Order): number {
  if (!hasSeenBacklog) console.error('fairBy found a long backlog and sorted it. Use a smaller --size.');
  hasSeenBacklog = true;
  return id;
}

/** The contender for one build of nestjs-warren. */
export function contenderOn(
  { Consumer, Publisher, RabbitModule, RpcClient, RpcHandler }: typeof Warren,
  wrapping?: Wrapping,
): Contender {
  function sender(setup: Setup, kind: 'publish' | 'call', send: SendWith): Sender['send'] {
    const options = setup.features.includes('headers') ? { headers: HEADERS } : undefined;
    return wrapping?.sending(setup, kind, send) ?? ((order) => send(order, options));
  }

  async function app(setup: Setup, providers: Type[]): Promise<INestApplicationContext> {
    const { url, features } = setup;
    const middleware = features.includes('middleware') ? { middleware: [EMPTY_MIDDLEWARE] } : {};
    const imports: DynamicModule[] = [RabbitModule.forRoot({ url, ...middleware })];
    if (!wrapping && (features.includes('sampled') || features.includes('unsampled')))
      imports.push((await import('./telemetry.js')).telemetryModule(features.includes('sampled') ? 1 : 0));
    return boot(setup, { imports, providers });
  }

  return {
    consume(setup, handle) {
      const hasHeaders = setup.features.includes('headers');
      const payload = setup.features.includes('validation') ? CheckedOrder : undefined;
      const retry = setup.failsOnce ? { retry: { maxAttempts: 2, delaysMs: [0] } } : {};
      const fair = setup.features.includes('fairBy') ? { fairBy: keyOf } : {};
      const begin = wrapping?.handling(setup, 'consumer');
      const providers = setup.queues.map((queue) => {
        class Orders {
          @Consumer({ queue, name: queue, payload, ...limits(setup), ...retry, ...fair })
          async take(order: Order, ctx: unknown): Promise<void> {
            const end = begin?.(ctx as Warren.MessageContext);
            if (hasHeaders) checkHeaders(ctx as Warren.MessageContext);
            handle(order);
            end?.();
          }
        }
        return Orders;
      });
      return app(setup, providers);
    },

    async publisher(setup) {
      const context = await app(setup, []);
      const publisher = context.get(Publisher);
      const send: SendWith = (order, options) => publisher.send(setup.queues[0], order, options);
      return { send: sender(setup, 'publish', send), close: () => context.close() };
    },

    async rpc(setup) {
      const [queue] = setup.queues;
      const hasHeaders = setup.features.includes('headers');
      const begin = wrapping?.handling(setup, 'rpc');
      class Echo {
        @RpcHandler({ queue, ...limits(setup) })
        async answer(order: Order, ctx: unknown): Promise<Order> {
          const end = begin?.(ctx as Warren.MessageContext);
          if (hasHeaders) checkHeaders(ctx as Warren.MessageContext);
          end?.();
          return order;
        }
      }
      const context = await app(setup, [Echo]);
      const client = context.get(RpcClient);
      const send: SendWith = (order, options) => client.call(queue, order, options);
      return { send: sender(setup, 'call', send), close: () => context.close() };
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
