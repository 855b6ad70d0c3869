import { defineEvent } from 'nestjs-warren';
import { fromPGlite, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { expect, onTestFinished, test } from 'vitest';
import { boot } from '../../support/memory-app.js';
import { openPGlite } from '../../support/pglite.js';

const Placed = defineEvent<number>('order.placed', { exchange: 'orders' });

test('the relay warns once of events that nobody takes, and waits for the subscribers of a deleted exchange', async () => {
  const db = await openPGlite();
  onTestFinished(() => db.close());
  const { app, broker } = await boot({ imports: [RabbitOutboxModule.forRoot({ database: fromPGlite(db) })] });
  const emit = async (id: number) => {
    await db.transaction((tx) => app.get<Outbox>(Outbox).in(tx).emit(Placed, id));
    await broker.idle();
  };
  for (const id of [1, 2]) await emit(id);
  expect(app.logs.lines('warn')).toEqual([expect.stringContaining('"order.placed", so nobody gets it')]);

  const handled: number[] = [];
  const bindings = [{ exchange: 'orders', routingKeys: ['#'] }];
  const { consumers } = await boot({}, broker);
  await consumers.subscribe({ queue: 'billing', bindings }, (id: number) => void handled.push(id));
  broker.testConnection().host.exchanges.delete('orders');
  await emit(3);

  expect(handled).toEqual([3]);
});
