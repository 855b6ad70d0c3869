import { Test } from '@nestjs/testing';
import { RabbitTestingModule, TestBroker } from 'nestjs-warren/testing';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { TRANSFER_WAIT_MS } from './checkout/checkout.saga.js';
import { Charge, Emails, OrderCancelled, PaymentReceived, Refund, ReleaseStock } from './contracts.js';
import { ShopDatabase } from './database/shop-database.js';
import { OrdersService } from './orders/orders.service.js';
import { ShopModule } from './shop.module.js';

// The whole shop runs here with no server: the broker is in memory, and the database is PGlite.
// With frozen delays, time passes only when a test calls `advance`.
const broker = new TestBroker({ delays: 'frozen', idleTimeoutMs: 30_000 });
const app = await Test.createTestingModule({ imports: [ShopModule, RabbitTestingModule.forRoot(broker)] })
  .overrideProvider(ShopDatabase)
  .useFactory({ factory: () => ShopDatabase.open(undefined) })
  .compile();
const [orders, database] = [app.get(OrdersService), app.get(ShopDatabase)];

beforeAll(() => app.init());
beforeEach(() => broker.clear());
afterAll(() => app.close());

const orderOf = (id: string, sku: string, quantity: number) => ({
  id,
  email: 'ada@example.com',
  items: [{ sku, quantity }],
});
const rowsOf = (table: string, id: string): Promise<readonly unknown[]> =>
  database.adapter.query(`SELECT * FROM ${table} WHERE order_id = $1`, [id]);

test('an order is charged once, even when its charge is delivered again', async () => {
  await orders.place(orderOf('T-1', 'hay', 1));
  await broker.idle();
  const { payload, properties } = broker.handled(Charge)[0]!;

  await broker.deliver(Charge, payload, { messageId: properties.messageId });

  expect(await rowsOf('shop_payments', 'T-1')).toHaveLength(1);
  expect(broker.handled(Emails)).toMatchObject([{ payload: { id: 'T-1' }, outcome: 'ack' }]);
});

test('a declined order gives its stock back', async () => {
  await orders.place(orderOf('T-2', 'hutch', 2));
  await broker.idle();

  expect(broker.handled(ReleaseStock)).toHaveLength(1);
  expect(await rowsOf('shop_reservations', 'T-2')).toEqual([]);
  expect(await rowsOf('shop_payments', 'T-2')).toEqual([]);
});

test('an order without its transfer is cancelled, and a late transfer is refunded', async () => {
  await orders.place({ ...orderOf('T-3', 'hay', 1), payment: 'transfer' });
  await broker.idle();
  expect(await rowsOf('shop_reservations', 'T-3')).toHaveLength(1);

  await broker.advance(TRANSFER_WAIT_MS);
  expect(broker.published(OrderCancelled)).toMatchObject([{ payload: { id: 'T-3' } }]);
  expect(await rowsOf('shop_reservations', 'T-3')).toEqual([]);

  await broker.deliver(PaymentReceived, { id: 'T-3', totalCents: 1200 });
  expect(broker.handled(Refund)).toMatchObject([{ payload: { totalCents: 1200 }, outcome: 'ack' }]);
});

test('the report is written once a night', async () => {
  await broker.advance(2 * 86_400_000 + 3_600_000);

  const nights = broker
    .handled('DailyReport.write')
    .map(({ payload }) => payload.scheduledAt.toISOString().slice(0, 10));
  expect(nights.length).toBeGreaterThanOrEqual(2);
  expect(new Set(nights).size).toBe(nights.length);
});
