import { AsyncLocalStorage } from 'node:async_hooks';
import { Injectable, type OnModuleInit } from '@nestjs/common';
import { EventHandler, RpcClient, RpcError, RpcHandler } from 'nestjs-warren';
import { TestBroker } from 'nestjs-warren/testing';
import { concatMap, lastValueFrom, of, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { boot, Emails, GetPrice, OrderPriced, Orders, payloads, Shop } from '../../support/memory-app.js';

describe('records', () => {
  test('poisoned messages have their reason, whether or not a handler saw them', async () => {
    const { broker } = await boot({ providers: [Shop] });

    expect(await broker.deliver(Orders, { sku: 7 } as never)).toEqual([]);
    await broker.deliver('orders', Buffer.from('{'), { contentType: 'application/json' });
    await broker.deliver(OrderPriced, { total: 0 });

    expect(broker.poisoned()).toMatchObject([
      { queue: 'orders', reason: 'invalid', payload: { sku: 7 } },
      { queue: 'orders', reason: 'malformed', payload: Buffer.from('{') },
      { handler: 'Shop.thank', reason: 'handler', error: 'nothing to thank for', payload: { total: 0 } },
    ]);
    expect([Orders, 'Shop.thank', 'shop'].map((filter) => broker.poisoned(filter).length)).toEqual([2, 1, 1]);
    expect(broker.queued('orders.poison')).toHaveLength(2);
  });

  test('published has what went over the wire, and no failed publish', async () => {
    const { broker, publisher } = await boot();
    const email = { text: 'first', at: new Date(0) };

    await publisher.send(Emails, email, { headers: { tenant: 'a' }, compress: 'gzip' });
    email.text = 'changed';
    await expect(publisher.send('nowhere', 1)).rejects.toMatchObject({ code: 'UNROUTABLE' });
    await publisher.transaction((transaction) => transaction.send(Emails, { text: 'second' }));

    expect(broker.published()).toMatchObject([
      { payload: { text: 'first', at: '1970-01-01T00:00:00.000Z' }, headers: { tenant: 'a' } },
      { payload: { text: 'second' } },
    ]);
    broker.clear();
    expect([broker.published().length, broker.queued(Emails).length]).toEqual([0, 2]);
  });
});

describe('the pipeline', () => {
  test('a broadcast reaches each app, and again after an outage', async () => {
    @Injectable()
    class Cache {
      @EventHandler(OrderPriced, { broadcast: true })
      forget() {}
    }
    const { broker } = await boot({ providers: [Cache] });
    await boot({ providers: [Cache] }, broker);

    expect(await broker.deliver(OrderPriced, { total: 1 })).toHaveLength(2);
    await broker.disconnect();
    await broker.reconnect();
    expect(await broker.deliver(OrderPriced, { total: 2 })).toHaveLength(2);
  });

  test('a stream consumer goes on where it was after an outage', async () => {
    const { broker, consumers } = await boot();
    await consumers.subscribe(
      { queue: 'log', queueOptions: { type: 'stream' }, offset: 'first' },
      () => undefined,
    );

    await broker.deliver('log', 1);
    await broker.disconnect();
    await broker.deliver('log', 2);
    await broker.reconnect();

    expect(payloads(broker.handled())).toEqual([1, 2]);
  });

  test("a sender's async context does not reach the handler, as it would not over a socket", async () => {
    const { broker, consumers, publisher } = await boot();
    const request = new AsyncLocalStorage<string>();
    const seen: unknown[] = [];
    await consumers.subscribe('jobs', () => void seen.push(request.getStore()));

    await request.run('a user', async () => {
      await publisher.send('jobs', 1);
      await broker.deliver('jobs', 2);
    });

    expect(seen).toEqual([undefined, undefined]);
  });

  test('what an operator publishes after a call inherits the correlation id', async () => {
    const { broker, consumers, publisher, rpc } = await boot();
    await broker.stubRpc(GetPrice, () => 1);
    await consumers.subscribe(Orders, (order) =>
      rpc.call(GetPrice, order).pipe(concatMap((total) => publisher.emit(OrderPriced, { total }))),
    );

    await broker.deliver(Orders, { sku: 'tea' }, { correlationId: 'c-1' });

    expect(broker.published()).toMatchObject([{ properties: { correlationId: 'c-1' } }]);
  });
});

describe('stubs', () => {
  test('a stub fails, streams and is validated as a real responder is, and the last one set answers', async () => {
    const { broker, rpc } = await boot();
    const call = () => rpc.call(GetPrice, { sku: 'tea' });

    await broker.stubRpc(GetPrice, () => Promise.reject(new RpcError('GONE', 'sold out')));
    await expect(call()).rejects.toMatchObject({ code: 'REMOTE_ERROR', remote: { code: 'GONE' } });
    await broker.stubRpc(GetPrice, () => 'free' as never);
    await expect(call()).rejects.toMatchObject({ remote: { code: 'INTERNAL' } });
    await broker.stubRpc(GetPrice, () => of(1, 2));
    expect(await lastValueFrom(rpc.stream(GetPrice, { sku: 'tea' }).pipe(toArray()))).toEqual([1, 2]);
    expect([broker.calls().length, broker.handled().length]).toEqual([3, 0]);
  });

  test('a queue, an exchange and Nest patterns can be stubbed', async () => {
    const { broker, rpc } = await boot();
    const targets = [
      'sum',
      { exchange: 'maths', routingKey: 'a' },
      { exchange: 'maths', routingKey: 'b' },
      { queue: 'cats', dialect: 'nest', pattern: { cmd: 'a' } },
      { queue: 'cats', dialect: 'nest', pattern: 'b' },
    ] as const;

    for (const [index, target] of targets.entries()) await broker.stubRpc(target, (base) => base + index);

    expect(await Promise.all(targets.map((target) => rpc.call(target, 10)))).toEqual([10, 11, 12, 13, 14]);
  });

  test("a stub answers from the first init hook, and in place of the app's own handler", async () => {
    @Injectable()
    class Pricing implements OnModuleInit {
      atBoot?: number;
      constructor(private readonly rpc: RpcClient) {}

      async onModuleInit() {
        this.atBoot = await this.rpc.call(GetPrice, { sku: 'tea' });
      }

      @RpcHandler(GetPrice)
      price() {
        return 1;
      }
    }
    const broker = new TestBroker();
    await broker.stubRpc(GetPrice, () => 2);

    const { app, rpc } = await boot({ providers: [Pricing] }, broker);

    const later = await Promise.all([1, 2, 3].map(() => rpc.call(GetPrice, { sku: 'tea' })));
    expect([app.get(Pricing).atBoot, ...later]).toEqual([2, 2, 2, 2]);
  });
});
