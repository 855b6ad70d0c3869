import { Publisher } from 'nestjs-warren';
import { defineLimit } from 'nestjs-warren/outbox';
import { Recurring, RecurringJobs } from 'nestjs-warren/recurring';
import { expect, test } from 'vitest';
import { connect, fromPool, openPool, testDatabase } from '../../support/database.js';
import { bootOutbox } from '../../support/outbox-app.js';
import { gate } from '../../support/store-rig.js';
import { until } from '../../support/until.js';

test("a limit's slot and a job's turn are renewed while the app holds the whole pool", async () => {
  const db = await testDatabase();
  const pool = openPool(db.url, { max: 1 });
  const ending = gate();
  let running = 0;
  const work = () => (running++, ending.opened);
  class Jobs {
    @Recurring('payouts', { cron: '0 2 29 2 *' })
    pay() {
      return work();
    }
  }
  const { app, consumers } = await bootOutbox({ outbox: { database: fromPool(pool) }, providers: [Jobs] });
  await consumers.subscribe({ queue: 'charges', limit: defineLimit('psp', { concurrency: 1 }) }, work);
  await app.get(Publisher).send('charges', {});
  await app.get(RecurringJobs).trigger('payouts');
  await until(() => running === 2);

  const client = await connect(pool);
  try {
    const leases = ['SELECT * FROM warren.limits', 'SELECT held_until FROM warren.recurring_jobs'];
    const before = await Promise.all(leases.map((query) => db.rows(query)));
    for (const [at, query] of leases.entries())
      await expect.poll(() => db.rows(query)).not.toEqual(before[at]);
    const { pool: core } = pool as any;
    await until(() => (pool.totalCount ?? core._allConnections.length) === 1);
    expect(pool.options?.max ?? core.config.connectionLimit).toBe(1);
  } finally {
    client.release();
    ending.open();
  }
});
