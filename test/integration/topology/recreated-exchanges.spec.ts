import { defineEvent, EventHandler, type RabbitNotice } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { rawClient, testVhost, until } from '../../support/index.js';
import { errorOf, watchedApp } from '../../support/watched-app.js';
import { TestClock } from '../../support/test-clock.js';

const Placed = defineEvent<number>('order.placed', { exchange: 'orders' });
const Paid = defineEvent<number>('order.paid', { exchange: 'payments' });

async function subscriber(serviceName: string, clock: TestClock, url?: string) {
  const handled = { placed: [] as number[], paid: [] as number[], broadcast: [] as number[] };
  class Handlers {
    @EventHandler(Placed, { concurrency: 1 })
    placed(id: number) {
      handled.placed.push(id);
    }

    @EventHandler(Placed, { broadcast: true, concurrency: 1 })
    broadcast(id: number) {
      handled.broadcast.push(id);
    }

    @EventHandler(Paid)
    paid(id: number) {
      handled.paid.push(id);
    }
  }
  await watchedApp({ serviceName, clock, ...(url && { url }) }, [Handlers]);
  return handled;
}

test('every subscriber gets every event that is emitted after its exchange was deleted', async () => {
  const [vhost, clock] = [await testVhost(), new TestClock()];
  const restricted = await vhost.addUser({ configure: '^(?!.*marker)' });
  const subscribers = [await subscriber('billing', clock), await subscriber('mail', clock, restricted.url)];
  const { admin, publisher, monitor } = await watchedApp({ clock });
  const activity: RabbitNotice[] = [];
  monitor.notices$.subscribe((item) => activity.push(item));
  await publisher.emit(Placed, 0);
  const raw = await rawClient();
  const channel = await raw.channel();
  // No subscriber may poll, and restore the exchange, before the sender has found it gone.
  clock.runAt(0);
  await channel.deleteExchange('orders');
  // This one is back before anybody can find it gone.
  await channel.deleteExchange('payments');
  await raw.declareExchange('payments');

  const ids = Array.from({ length: 30 }, (_, index) => index + 1);
  const emits = ids.map((id) => publisher.emit(Placed, id));
  const impatient = errorOf(publisher.emit(Placed, -1, { timeoutMs: 3000 }));
  await until(() => activity.some(({ type }) => type === 'exchange-vanished'));
  await clock.advance(4000);
  await until(() => admin.checkExchange('orders'));
  // The subscribers get one poll within the hold, and all the real time that the broker needs for it.
  await clock.advance(5000);
  await until(
    async () =>
      (await vhost.bindings()).filter(({ source }) => /^(orders|payments)$/.test(source)).length === 6,
  );
  await clock.advance(1000);
  clock.runAt(1);
  await Promise.all(emits);
  await publisher.emit(Paid, 1);

  expect((await impatient)?.code).toBe('TIMEOUT');
  for (const handled of subscribers)
    await expect.poll(() => handled).toEqual({ placed: [0, ...ids], broadcast: [0, ...ids], paid: [1] });
  expect(activity.filter(({ type }) => type === 'exchange-vanished' || type === 'unrouted')).toMatchObject([
    { type: 'exchange-vanished', exchange: 'orders' },
  ]);
});

test('a first emit on an empty broker does not wait, and the broker deletes a marker with its exchange', async () => {
  const { publisher, admin } = await watchedApp();
  await publisher.emit(Placed, 1, { timeoutMs: 9000 });

  await admin.declareExchange('marker', { type: 'fanout', internal: true, autoDelete: true });
  const channel = await (await rawClient()).channel();
  await channel.bindExchange('orders', 'marker', '');
  await admin.deleteExchange('orders');
  await until(async () => !(await admin.checkExchange('marker')));

  // The app deleted it on purpose, so nothing waits now either.
  await expect(publisher.emit(Placed, 2, { timeoutMs: 9000 })).resolves.toBeDefined();
});
