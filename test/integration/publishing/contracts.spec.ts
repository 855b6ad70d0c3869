import { defineEvent } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { rawClient } from '../../support/index.js';
import { errorOf, watchedApp } from '../../support/watched-app.js';
const Placed = defineEvent<{ id: number }>('placed', { exchange: 'orders' });

test('a transaction declares a deleted exchange again, with its bindings', async () => {
  const { publisher } = await watchedApp({
    topology: {
      exchanges: [{ name: 'orders' }],
      queues: [{ name: 'audit' }],
      bindings: [{ exchange: 'orders', queue: 'audit', routingKey: '#' }],
    },
  });
  const raw = await rawClient();
  const emit = (id: number) =>
    publisher.transaction((tx) => Promise.all([tx.send('audit', { id: -id }), tx.emit(Placed, { id })]));
  await emit(1);

  await (await raw.channel()).deleteExchange('orders');
  await emit(2);

  expect((await raw.takeMany('audit', 4)).map((message) => message.json().id)).toEqual([-1, 1, -2, 2]);
  expect(await raw.depth('audit')).toBe(0);
  expect((await errorOf(publisher.transaction((tx) => tx.publish('nowhere', '', 1))))?.code).toBe(
    'EXCHANGE_NOT_FOUND',
  );
});
