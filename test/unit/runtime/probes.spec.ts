import { Test } from '@nestjs/testing';
import { RabbitMonitor } from 'nestjs-warren';
import { fromPGlite, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { RabbitTestingModule } from 'nestjs-warren/testing';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../../support/index.js';
import { testLogs } from '../../support/logs.js';
import { boot } from '../../support/memory-app.js';
import { openPGlite } from '../../support/pglite.js';
import { TestClock } from '../../support/test-clock.js';

const probe = (monitor: RabbitMonitor) => ({
  health: monitor.health().rabbitmq.status,
  ready: monitor.readiness().rabbitmq.status,
  live: monitor.liveness().rabbitmq.status,
});

test('while the broker is away, an app without an outbox is alive and not ready', async () => {
  const { app, broker } = await boot();
  const monitor = app.get(RabbitMonitor);
  expect(probe(monitor)).toEqual({ health: 'up', ready: 'up', live: 'up' });

  await broker.disconnect();

  expect(probe(monitor)).toEqual({ health: 'down', ready: 'down', live: 'up' });
  expect(monitor.readiness('mq')).toEqual({
    mq: { status: 'down', message: expect.stringContaining('not connected') },
  });
});

test('an app with an outbox stays ready', async () => {
  const pglite = await openPGlite();
  onTestFinished(() => pglite.close());
  const outbox = RabbitOutboxModule.forRoot({ database: fromPGlite(pglite) });
  const { app, broker } = await boot({ imports: [outbox] });

  await broker.disconnect();

  expect(probe(app.get(RabbitMonitor))).toEqual({ health: 'down', ready: 'up', live: 'up' });
  await app.close();
}, 120_000);

test('an app whose messaging is disabled is ready', async () => {
  const { app } = await boot({ options: { startup: 'disabled' } });

  expect(probe(app.get(RabbitMonitor))).toEqual({ health: 'down', ready: 'up', live: 'up' });
});

test('during the drain an app is alive, and neither ready nor healthy', async () => {
  const { app, consumers, publisher } = await boot();
  const monitor = app.get(RabbitMonitor);
  let finish: (() => void) | undefined;
  await consumers.subscribe('jobs', () => new Promise<void>((resolve) => (finish = resolve)));
  await publisher.send('jobs', 1);
  await until(() => finish);

  const closed = app.close();
  await until(() => monitor.status().consumers[0]?.state === 'paused');

  expect(probe(monitor)).toEqual({ health: 'down', ready: 'down', live: 'up' });
  expect(monitor.status().message).toBe('the app is shutting down');
  finish!();
  await closed;
});

test('an app is not alive once an aborted call has held its key for a minute', async () => {
  const clock = new TestClock();
  const { app, consumers, publisher } = await boot({ options: { shutdownTimeoutMs: 1 }, clock });
  const monitor = app.get(RabbitMonitor);
  let finish: (() => void) | undefined;
  const options = { queue: 'jobs', orderBy: () => 'one key', timeoutMs: 20 };
  await consumers.subscribe(options, (_, { signal }) =>
    finish
      ? undefined
      : new Promise<void>((resolve) => signal.addEventListener('abort', () => (finish = resolve))),
  );
  await Promise.all([publisher.send('jobs', 1), publisher.send('jobs', 2)]);
  await until(() => finish);
  expect(probe(monitor).live).toBe('up');

  await clock.advance(61_000);

  await until(() => probe(monitor).live === 'down');
  expect(monitor.liveness().rabbitmq.message).toContain('has not returned');
  expect(probe(monitor).ready).toBe('up');
  finish!();
  await until(() => probe(monitor).live === 'up');
});

test('the testing module alone is up without init()', async () => {
  const app = await Test.createTestingModule({ imports: [RabbitTestingModule] })
    .setLogger(testLogs())
    .compile();
  onTestFinished(() => app.close());

  expect(probe(app.get(RabbitMonitor))).toEqual({ health: 'up', ready: 'up', live: 'up' });
  await app.init();
  expect(probe(app.get(RabbitMonitor))).toEqual({ health: 'up', ready: 'up', live: 'up' });
});
