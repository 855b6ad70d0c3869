import { Consumers, defineEvent, Publisher } from 'nestjs-warren';
import { fromPg, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { Recurring } from 'nestjs-warren/recurring';
import { Saga, type SagaContext, Sagas, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import { expect, test } from 'vitest';
import { bootDashboard } from '../support/dashboard.js';
import { inTransaction, testDatabase } from '../support/database.js';
import { checkLooks, openPage } from './browser.js';

test('an open breaker, a stuck outbox row and scheduled messages show, and discarding the row frees its key', async () => {
  const { pool } = await testDatabase();
  const { app, url, handled } = await bootDashboard({
    imports: [RabbitOutboxModule.forRoot({ database: fromPg(pool) })],
  });
  const page = await openPage(`${url}#/scheduled`);
  await page.see('Nothing is scheduled');

  await inTransaction(pool, async (tx) => {
    const writer = app.get<Outbox>(Outbox).in(tx);
    await writer.publish('billing-v1', 'order.paid', { id: 1 }, { key: 'order-1' });
    await writer.send('jobs', { id: 2 }, { key: 'order-1' });
    await writer.send(
      'jobs',
      { id: 3 },
      { at: new Date(Date.now() + 3.5 * 86_400_000), scheduleId: 'remind-48200' },
    );
  });
  const circuitBreaker = { failures: 1, cooldownMs: 600_000 };
  await app
    .get(Consumers)
    .subscribe({ queue: 'emails', circuitBreaker }, () => Promise.reject(new Error('down')));
  await app.get(Publisher).send('emails', {});
  await page.see('remind-48200');
  await page.see('in 3 d');
  await checkLooks(page, 'scheduled');
  await page.follow('Overview');
  await page.see('The circuit breaker is open');
  await page.see('The broker refuses 1 message');
  await checkLooks(page, 'overview-outbox');
  await page.follow('Open outbox');
  await page.see('holds up 1 message with the key order-1');
  await checkLooks(page, 'outbox');

  await page.push('Retry');
  await page.push('Retry now');
  await page.see('The relay will try it now');
  await page.push('Close');
  await page.push('Discard');
  await page.push('Discard 1 message');
  await page.push('Close');
  await page.see('Nothing is stuck');
  await expect.poll(() => handled).toEqual([{ id: 2 }]);
});

test('sagas are listed by status and found by key, with their state', async () => {
  const Placed = defineEvent<{ id: string }>('order.placed', { exchange: 'shop' });
  const Paid = defineEvent<{ id: string }>('order.paid', { exchange: 'shop' });
  @Saga('checkout')
  class Checkout {
    @SagaStart(Placed, (order) => order.id)
    placed(_: { id: string }, saga: SagaContext<object>) {
      saga.state = { total: 19.9, note: '<b>fragile</b>', password: 's3cret' };
      saga.setTimeout('unpaid', 1_800_000);
    }
    @SagaStep(Paid, (order) => order.id)
    paid(_: { id: string }, saga: SagaContext<object>) {
      saga.complete();
    }
    @SagaTimeout('unpaid')
    unpaid() {}
  }
  const { pool } = await testDatabase();
  const { app, url } = await bootDashboard({
    imports: [RabbitOutboxModule.forRoot({ database: fromPg(pool) })],
    providers: [Checkout],
  });
  const count = async (status: 'running' | 'completed') =>
    (await app.get(Sagas).list('checkout', { status })).length;
  for (const id of ['order-1', 'order-2', 'order-3']) await app.get(Publisher).emit(Placed, { id });
  await expect.poll(() => count('running')).toBe(3);
  await app.get(Publisher).emit(Paid, { id: 'order-3' });
  await expect.poll(() => count('completed')).toBe(1);
  const page = await openPage(url);

  await page.follow('Sagas');
  await page.getByText('order-1').click();
  expect(await page.getByRole('group', { name: 'State of order-1' }).innerText()).toContain(
    '"note": "<b>fragile</b>"',
  );
  expect(await page.content()).not.toMatch(/order-3|s3cret/);
  await checkLooks(page, 'sagas');
  await page.follow('completed');
  await page.see('order-3');
  await page.getByRole('searchbox', { name: 'Key' }).fill('order-9');
  await page.push('Find');
  await page.see('No saga has this key');
  await page.getByRole('searchbox', { name: 'Key' }).fill('order-2');
  await page.push('Find');
  await page.see('Waits for order.paid');
  await page.see('The timeout unpaid is due in');
  await pool.query('ALTER TABLE warren.sagas RENAME TO away');
  await page.see('The database cannot be asked');
  await pool.query('ALTER TABLE warren.away RENAME TO sagas');
  await app.get(Sagas).abort('checkout', 'order-2', { reason: 'settled by phone' });
  await page.see('Reason for the abort: settled by phone');
  await page.follow('completed');
  await page.see('ended by order.paid');
  await page.see('aborted');
  await checkLooks(page, 'ended-sagas');
});

test('a recurring job shows its next run, and can be run now', async () => {
  class Payouts {
    @Recurring('payouts', { cron: '0 2 29 2 *', timeZone: 'Europe/Berlin' })
    pay() {}
  }
  const { url } = await bootDashboard({
    imports: [RabbitOutboxModule.forRoot({ database: fromPg((await testDatabase()).pool) })],
    providers: [Payouts],
  });
  const page = await openPage(url);
  await page.see('It has not run yet');

  await page.push('Run now: payouts');
  await page.push('Run now');
  await page.push('Close');

  await page.see('succeeded');
  await checkLooks(page, 'overview-recurring');
});
