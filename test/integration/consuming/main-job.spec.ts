import { Injectable } from '@nestjs/common';
import { IsEmail } from 'class-validator';
import {
  Consumer,
  defineEvent,
  defineQueue,
  defineRpc,
  EventHandler,
  MessageContext,
  Outcome,
  Publisher,
  RabbitMonitor,
  RpcClient,
  RpcHandler,
} from 'nestjs-warren';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient, startProxy, until } from '../../support/index.js';

class EmailJob {
  @IsEmail() to!: string;
}

const Emails = defineQueue('emails', { payload: EmailJob });
const OrderCreated = defineEvent('order.created', {
  exchange: 'orders',
  payload: z.object({ total: z.number() }),
});
const GetPrice = defineRpc('pricing.get', { request: z.object({ sku: z.string() }), response: z.number() });

@Injectable()
class Shop {
  readonly sent: [string, number][] = [];
  readonly billed: number[] = [];

  @Consumer(Emails, { retry: { maxAttempts: 2, delaysMs: [100] } })
  async send(job: EmailJob, ctx: MessageContext) {
    if (job.to.startsWith('broken') || (job.to.startsWith('flaky') && ctx.attempt === 1))
      throw new Error('no');
    this.sent.push([job.to, ctx.attempt]);
  }

  @EventHandler(OrderCreated)
  bill(order: { total: number }) {
    if (!order.total) return Outcome.poison('nothing to bill');
    this.billed.push(order.total);
  }

  @RpcHandler(GetPrice)
  price(query: { sku: string }) {
    return query.sku.length;
  }
}

test('jobs, events and calls go through a real broker, and failures are parked', async () => {
  const app = await bootApp({ providers: [Shop] });
  const [publisher, shop, raw] = [app.get(Publisher), app.get(Shop), await rawClient()];

  for (const user of ['good', 'flaky', 'broken']) await publisher.send(Emails, { to: `${user}@example.com` });
  await publisher.emit(OrderCreated, { total: 7 });
  await publisher.emit(OrderCreated, { total: 0 });

  expect(await app.get(RpcClient).call(GetPrice, { sku: 'tea' })).toBe(3);
  expect((await raw.take('emails.poison')).headers).toMatchObject({
    'X-Poison-Reason': 'attempts-exhausted',
  });
  expect((await raw.take('test.orders.order.created.poison')).headers['X-Poison-Error']).toBe(
    'nothing to bill',
  );
  await expect
    .poll(() => shop.sent)
    .toEqual([
      ['good@example.com', 1],
      ['flaky@example.com', 2],
    ]);
  expect(shop.billed).toEqual([7]);
});

test('all three work again after the connections are cut', async () => {
  const proxy = await startProxy();
  const app = await bootApp({ providers: [Shop], options: { url: proxy.url } });
  const [publisher, shop, monitor] = [app.get(Publisher), app.get(Shop), app.get(RabbitMonitor)];
  const recovered: string[] = [];
  monitor.notices$.subscribe((notice) => notice.type === 'recovered' && recovered.push(notice.role));

  proxy.cut();
  await publisher.send(Emails, { to: 'good@example.com' });
  await publisher.emit(OrderCreated, { total: 7 });
  await until(() => recovered.length === 2 && monitor.health().rabbitmq.status === 'up');

  expect(await app.get(RpcClient).call(GetPrice, { sku: 'tea' })).toBe(3);
  await expect.poll(() => [shop.sent.length, shop.billed.length]).toEqual([1, 1]);
});
