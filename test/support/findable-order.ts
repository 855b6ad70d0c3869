import { defineEvent, Publisher } from 'nestjs-warren';
import { fromPg, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { Saga, type SagaContext, Sagas, SagaStart } from 'nestjs-warren/sagas';
import { bootDashboard, parkForApp } from './dashboard.js';
import { inTransaction, testDatabase } from './database.js';
import { until } from './until.js';

const Placed = defineEvent<{ id: string }>('order.placed', { exchange: 'shop' });

@Saga('checkout')
class Checkout {
  @SagaStart(Placed, (order) => order.id)
  placed(_: { id: string }, saga: SagaContext<object>) {
    saga.state = { customer: 'Müller', password: 's3cret' };
  }
}

/**
 * Starts an app in which the order 4711 is parked, stuck, waiting, scheduled and in a saga, each time with the secret
 * `s3cret`. The order 147110 is parked and has a saga too.
 */
export async function bootWithOrder(setup: Parameters<typeof bootDashboard>[0] = {}) {
  const raw = await parkForApp([]);
  const order = { orderId: 4711, customer: 'Müller', password: 's3cret' };
  const headers = {
    'X-Original-Queue': 'jobs',
    'X-Poison-Reason': 'attempts-exhausted',
    'X-Poison-Error': 'the payment provider answered 503',
    'X-Discarded-Time': new Date().toISOString(),
  };
  await raw.send('jobs.poison', { orderId: 147_110 }, { messageId: 'other', headers });
  await raw.send('jobs.poison', order, { messageId: 'charge-a', headers });
  const database = await testDatabase();
  const booted = await bootDashboard({
    ...setup,
    imports: [RabbitOutboxModule.forRoot({ database: fromPg(database.pool) })],
    providers: [Checkout],
  });
  const { app } = booted;
  await inTransaction(database.pool, async (tx) => {
    const writer = app.get<Outbox>(Outbox).in(tx);
    await writer.publish('billing-v1', 'order.paid', order, { key: 'customer' });
    await writer.send('jobs', order, { key: 'customer' });
    await writer.send('jobs', order, { at: new Date(Date.now() + 3.5 * 86_400_000) });
  });
  for (const id of ['order-4711', 'order-147110']) await app.get(Publisher).emit(Placed, { id });
  await until(async () => (await app.get(Sagas).list('checkout')).length === 2);
  await until(async () => (await app.get<Outbox>(Outbox).status()).stuck === 1);
  return { ...booted, raw, database };
}
