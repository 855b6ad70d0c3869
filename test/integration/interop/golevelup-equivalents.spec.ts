import { AmqpConnection, RabbitMQModule } from '@golevelup/nestjs-rabbitmq';
import { type ArgumentsHost, Controller, UseFilters } from '@nestjs/common';
import { Consumer, EventHandler, MessagePayload, Outcome, RpcHandler, switchToRabbit } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, bootModule, rawClient, testVhost, until } from '../../support/index.js';

const bound = (queue: string) => ({ queue, bindings: [{ exchange: 'shop', routingKeys: [queue] }] });

async function golevelup(type = 'topic') {
  const root = RabbitMQModule.forRoot({
    uri: (await testVhost()).url,
    exchanges: [{ name: 'shop', type }],
    connectionInitOptions: { timeout: 30_000 },
    defaultRpcTimeout: 30_000,
  });
  return (await bootModule({ imports: [root] })).get(AmqpConnection);
}

test('a controller that is also a provider is named at boot, and works as a controller alone', async () => {
  const seen: unknown[] = [];
  @Controller()
  class Orders {
    @Consumer(bound('orders'))
    take(order: unknown) {
      seen.push(order);
    }
  }
  await expect(bootApp({ controllers: [Orders], providers: [Orders] }).then(() => 'booted')).rejects.toThrow(
    'remove it from providers',
  );

  await bootApp({ controllers: [Orders] });
  await (await golevelup()).publish('shop', 'orders', { id: 1 });

  await expect.poll(() => seen).toEqual([{ id: 1 }]);
});

test("an exception filter does the work of an RPC handler's errorHandler", async () => {
  let runs = 0;
  class Balances {
    @RpcHandler(bound('balance'))
    @UseFilters({
      catch: (error: Error) => (error.message === 'busy' ? Outcome.requeue() : { failed: error.message }),
    })
    balance() {
      throw new Error(++runs === 1 ? 'busy' : 'closed');
    }
  }
  await bootApp({ providers: [Balances] });

  expect(await (await golevelup()).request({ exchange: 'shop', routingKey: 'balance' })).toEqual({
    failed: 'closed',
  });
});

test('a String payload and a pipe do the work of allowNonJsonMessages', async () => {
  const jsonOrText = {
    transform(text: string): unknown {
      try {
        return JSON.parse(text);
      } catch {
        return text;
      }
    },
  };
  const seen: unknown[] = [];
  class Notes {
    @Consumer({ ...bound('notes'), payload: String, concurrency: 1 })
    take(@MessagePayload(jsonOrText) note: unknown) {
      seen.push(note);
    }
  }
  await bootApp({ providers: [Notes] });
  const amqp = await golevelup();

  for (const note of [{ id: 1 }, 'quoted', Buffer.from('not json')])
    await amqp.publish('shop', 'notes', note);

  await expect.poll(() => seen).toEqual([{ id: 1 }, 'quoted', 'not json']);
});

test.each(['topic', 'direct', 'fanout'])(
  'broadcast does the work of a subscriber without a queue, on a %s exchange',
  async (type) => {
    const amqp = await golevelup(type);
    const seen: unknown[] = [];
    class Cache {
      @EventHandler({ exchange: 'shop', pattern: 'flush', broadcast: true })
      flush(keys: unknown) {
        seen.push(keys);
      }
    }
    for (let instance = 0; instance < 2; instance++) await bootApp({ providers: [Cache] });

    await amqp.publish('shop', 'flush', ['a']);

    await expect.poll(() => seen).toEqual([['a'], ['a']]);
  },
);

test("a filter runs once for a failed batch, and onError once for each of the batch's messages", async () => {
  const batch = { size: 2, waitMs: 60_000 };
  const calls: unknown[] = [];
  const wholeBatch = {
    catch(_: unknown, host: ArgumentsHost) {
      calls.push(switchToRabbit(host).batch?.payloads);
      return Outcome.poison();
    },
  };
  class Imports {
    @Consumer({ ...bound('whole'), batch })
    @UseFilters(wholeBatch)
    whole() {
      throw new Error('no');
    }

    @Consumer({
      ...bound('each'),
      batch,
      onError: (_, ctx) => (calls.push(ctx.raw.toString()), Outcome.poison()),
    })
    each() {
      throw new Error('no');
    }
  }
  await bootApp({ providers: [Imports] });
  const [amqp, raw] = [await golevelup(), await rawClient()];

  for (const queue of ['whole', 'each']) {
    for (const id of [1, 2]) await amqp.publish('shop', queue, id);
    await until(async () => (await raw.depth(`${queue}.poison`)) === 2);
  }

  expect(calls).toEqual([[1, 2], '1', '2']);
});
