import { Consumers, Publisher } from 'nestjs-warren';
import { fromPg, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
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
