import { RabbitMonitor } from 'nestjs-warren';
import { RabbitOutboxModule } from 'nestjs-warren/outbox';
import { type Occurrence, Recurring } from 'nestjs-warren/recurring';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { expect, test } from 'vitest';
import { bootDashboard } from '../../support/dashboard.js';
import { fromPool, onPostgres, testDatabase } from '../../support/database.js';
import { bootModule, sharedBroker, testVhost, until } from '../../support/index.js';
import { lastRelease } from '../../support/last-release.js';
import { startMetrics } from '../../support/telemetry.js';
import { warren } from '../../support/warren.js';

test("a recurring job runs through the last release's relay, and the dashboard, the command and the metrics show it", async () => {
  const [db, vhost, metrics] = await Promise.all([testDatabase(), testVhost(), startMetrics()]);
  // The last release knows only PostgreSQL.
  const [core, outbox] = await Promise.all(
    onPostgres
      ? [lastRelease(), lastRelease('outbox')]
      : [import('nestjs-warren'), import('nestjs-warren/outbox')],
  );
  await bootModule({
    imports: [
      core.RabbitModule.forRoot({ serviceName: 'shop', url: vhost.url }),
      outbox.RabbitOutboxModule.forRoot({
        database: onPostgres ? outbox.fromPg(db.pool) : fromPool(db.pool),
      }),
    ],
  });
  const runs: Occurrence[] = [];
  class Jobs {
    @Recurring('tick', { cron: '* * * * * *' })
    @Recurring('payouts', { cron: '0 2 29 2 *', timeZone: 'Europe/Berlin' })
    run(occurrence: Occurrence) {
      runs.push(occurrence);
    }
  }
  const { app, api } = await bootDashboard({
    queues: [],
    providers: [Jobs],
    imports: [
      RabbitOutboxModule.forRoot({ database: fromPool(db.pool), relay: false }),
      RabbitTelemetryModule.forRoot({ meterProvider: metrics.meterProvider }),
    ],
  });

  expect(await api.post('recurring-trigger', { job: 'payouts' })).toMatchObject({ status: 200 });
  expect(await api.post('recurring-trigger', { job: 'other' })).toMatchObject({ status: 404 });

  await until(() => runs.some(({ name, isTriggered }) => name === 'tick' && !isTriggered));
  const payouts = {
    name: 'payouts',
    nextAt: expect.stringContaining('-02-29T01:00'),
    lastRun: { isTriggered: true, outcome: 'succeeded' },
  };
  await expect
    .poll(async () => (await api.get('status')).last.connections[0].recurring.value)
    .toMatchObject([payouts, { name: 'tick' }]);
  expect(app.get(RabbitMonitor).status().recurring).toHaveLength(2);
  for (const gauge of ['next_run', 'last_success'])
    await expect
      .poll(() => metrics.sum(`warren_recurring_${gauge}`, { warren_recurring_job: 'payouts' }))
      .toBeGreaterThan(1e9);
  const { stdout } = await warren([
    'status',
    '--management-url',
    sharedBroker().managementUrl!,
    '--database-url',
    db.url,
  ]);
  expect(stdout).toMatch(/payouts +shop +0 2 29 2 \* \(Europe\/Berlin\) +\S+ succeeded +\d+-02-29T01:00/);
});
