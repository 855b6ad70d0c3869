// Stages an incident in a shop of two instances, and saves the manual's pictures of it. Run it with `npm run pictures`.
import { syncBuiltinESMExports } from 'node:module';
import os from 'node:os';
import { Consumers, defineEvent, Publisher } from 'nestjs-warren';
import { fromPg, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { Saga, type SagaContext, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import { onTestFinished, test } from 'vitest';
import { bootDashboard } from '../support/dashboard.js';
import { createDatabase } from '../support/database.js';
import { clockModule, rawClient, TestClock, until } from '../support/index.js';
import { startBalancer } from './balancer.js';
import { openPage } from './browser.js';
import { gatewayError } from './gateway-error.js';

interface Order {
  orderId: number;
  amount: number | string;
  currency: string;
}

const Placed = defineEvent<Order>('order.placed', { exchange: 'shop' });
const Paid = defineEvent<Order>('order.paid', { exchange: 'shop' });
const order = (orderId: number): Order => ({ orderId, amount: 19.9, currency: 'EUR' });

@Saga('checkout')
class Checkout {
  @SagaStart(Placed, ({ orderId }) => `order-${orderId}`)
  placed({ amount, currency }: Order, saga: SagaContext<object>) {
    saga.state = { amount, currency };
    saga.setTimeout('unpaid', 1_800_000);
  }
  @SagaStep(Paid, ({ orderId }) => `order-${orderId}`)
  paid(_: Order, saga: SagaContext<object>) {
    saga.complete();
  }
  @SagaTimeout('unpaid')
  unpaid() {}
}

const HUNG_FOR_MS = 200_000;

/** It starts in the past, and is right once it has skipped the time for which the handlers hang. */
class LateClock extends TestClock {
  override now() {
    return super.now() - HUNG_FOR_MS;
  }
}

function charge({ orderId, amount }: Order) {
  if (typeof amount !== 'number') throw new TypeError(`amount of order ${orderId} is not a number`);
  if (orderId >= 5000) return;
  throw orderId % 5 === 0 ? new Error(`order ${orderId} not found`) : gatewayError();
}

test('the pictures of the manual', async () => {
  os.hostname = () => 'shop';
  syncBuiltinESMExports();
  const [{ pool }, raw, clock] = [await createDatabase('postgres'), await rawClient(), new LateClock()];
  let [hanging, release] = [0, () => {}];
  const released = new Promise<void>((resolve) => (release = resolve));
  const startInstance = async () => {
    const instance = await bootDashboard({
      queues: [],
      imports: [RabbitOutboxModule.forRoot({ database: fromPg(pool) }), clockModule(clock)],
      providers: [Checkout],
    });
    const consumers = instance.app.get(Consumers);
    await consumers.subscribe(
      { queue: 'payments', name: 'Billing.charge', retry: { maxAttempts: 1 } },
      charge,
    );
    await consumers.subscribe(
      { queue: 'shipments', name: 'Warehouse.ship', concurrency: 1 },
      () => (hanging++, released),
    );
    await consumers.subscribe({ queue: 'ledger', name: 'Ledger.book', orderBy: () => 'all' }, () => {});
    await consumers.subscribe({ queue: 'emails', name: 'Mail.send' }, () => {});
    return instance;
  };
  const instances = [await startInstance(), await startInstance()];
  onTestFinished(release);
  const { app } = instances[0]!;
  const publisher = app.get(Publisher);
  const send = (queue: string, count: number, first: number) =>
    Promise.all(Array.from({ length: count }, (_, index) => publisher.send(queue, order(first + index))));

  await send('shipments', 24, 4600);
  await until(() => hanging === 2);
  clock.block(HUNG_FOR_MS);
  await publisher.emit(Placed, order(4711));
  await app.get<Outbox>(Outbox).transaction((tx) =>
    app
      .get<Outbox>(Outbox)
      .in(tx)
      .send('emails', order(4711), {
        at: new Date(Date.now() + 3.5 * 86_400_000),
        scheduleId: 'remind-4711',
      }),
  );
  await app
    .get(Consumers)
    .pause('emails', { everywhere: true, by: 'ada', reason: 'the mail provider is migrating' });
  await send('payments', 120, 4600);
  await publisher.send('payments', { ...order(4777), amount: '19,90' });
  await until(async () => (await raw.depth('payments.poison').catch(() => 0)) === 121);
  await send('payments', 20, 5000);

  const page = await openPage(await startBalancer(instances.map(({ url }) => url)), { colorScheme: 'light' });
  const save = async (path: string, below: string = 'main') => {
    await page.mouse.move(0, 0);
    const { y, height } = (await page.locator(below).first().boundingBox())!;
    await page.screenshot({
      path,
      fullPage: true,
      clip: { x: 0, y: 0, width: 1200, height: y + height + (below === 'main' ? -32 : 14) },
    });
  };
  await page.see('The oldest was parked');
  for (let step = 0; step < 8; step++) {
    await Promise.all([send('shipments', 3, 4800), send('emails', step % 3, 4800)]);
    await page.waitForTimeout(1500);
  }
  await save('docs/dashboard.png', '.card:has(table)');

  await page.follow('See why');
  await page.see('121 messages, 3 causes');
  await save('docs/images/dashboard-causes.png');
  await page.follow('fetch failed');
  await page.see('1–25 of 96');
  await page.follow('fetch failed');
  await page.see('connect ECONNREFUSED');
  await save('docs/images/dashboard-message.png');

  await page.getByRole('searchbox', { name: 'Search everywhere' }).fill('4711');
  await page.keyboard.press('Enter');
  await page.getByRole('heading', { name: /^\d+ matches$/ }).waitFor();
  await save('docs/images/dashboard-search.png');

  await page.follow('checkout order-4711');
  await page.see('The timeout unpaid');
  await page.waitForTimeout(3000);
  await save('docs/images/dashboard-saga.png');
}, 300_000);
