import { setTimeout as sleep } from 'node:timers/promises';
import { Consumers, Publisher, type RabbitMiddleware } from 'nestjs-warren';
import { defineLimit } from 'nestjs-warren/outbox';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { expect, inject, test } from 'vitest';
import { fromPool, inDialect, openPool, testDatabase } from '../../support/database.js';
import { bootOutbox } from '../../support/outbox-app.js';
import { repeatedAfterStall } from '../../support/stalls.js';
import { startMetrics } from '../../support/telemetry.js';
import { until } from '../../support/until.js';
import { startWarren, warren } from '../../support/warren.js';

test('two services keep the stricter of two definitions, which telemetry and the command report', async () => {
  const { meterProvider, sum } = await startMetrics();
  const { url } = await testDatabase();
  const serializable = openPool(url, { isSerializable: true });
  const strict = await bootOutbox({
    outbox: { owner: 'strict', relay: false, database: fromPool(serializable) },
  });
  const loose = await bootOutbox({
    outbox: { owner: 'loose', relay: false },
    imports: [RabbitTelemetryModule.forRoot({ meterProvider, queueDepths: false })],
  });
  let started = 0;
  let finish!: () => void;
  const finished = new Promise<void>((resolve) => (finish = resolve));
  const subscribe = (consumers: Consumers, queue: string, concurrency: number) =>
    consumers.subscribe(
      { queue, limit: defineLimit('psp', { concurrency, leaseMs: 60_000 }) },
      () => (started++, finished),
    );
  await subscribe(strict.consumers, 'refunds', 2);
  await until(() => strict.db.count('warren.limits'));
  await subscribe(loose.consumers, 'charges', 5);

  for (let id = 0; id < 5; id++) await loose.app.get(Publisher).send('charges', { id });

  const gauges = () =>
    Promise.all(
      ['running', 'waiting', 'conflict'].map((name) => sum(`warren_limit_${name}`, { warren_limit: 'psp' })),
    );
  await expect.poll(gauges).toEqual([2, 3, 1]);
  const status = await startWarren([
    'status',
    '--database-url',
    url,
    '--management-url',
    inject('broker').managementUrl!,
  ]);
  await status.exited;
  expect(status.stdout).toMatch(/^psp +2 at once; 5 at once +2 /m);
  expect(status.stdout).toContain('warning: The limit "psp" has definitions that differ');
  expect(started).toBe(2);
  finish();
  await until(() => started === 5);
});

// A frozen instance cannot hold its places.
test(
  'two instances keep a rate for the calls, however long each hook waits',
  repeatedAfterStall(200),
  async () => {
    const [max, perMs, roundingMs] = [3, 600, 2];
    const limit = defineLimit('psp', { max, perMs });
    const calledAt: number[] = [];
    let hooks = 0;
    const around: RabbitMiddleware['around'] = async (_, next) => (
      await sleep([900, 0, 500, 0][hooks++ % 4]),
      next()
    );
    for (const queue of ['charges', 'refunds']) {
      const { app, consumers } = await bootOutbox({
        outbox: { owner: queue, relay: false },
        options: { middleware: [{ around }] },
      });
      await consumers.subscribe({ queue, limit }, () => void calledAt.push(performance.now()));
      for (let id = 0; id < 6; id++) await app.get(Publisher).send(queue, { id });
    }

    await until(() => calledAt.length === 12);

    const spansMs = calledAt.slice(max).map((at, index) => at - calledAt[index]!);
    expect(Math.min(...spansMs)).toBeGreaterThanOrEqual(perMs - roundingMs);
  },
);

test('a board that another server wrote last holds starts back, and the command does without an unreadable one', async () => {
  const { app, consumers, db } = await bootOutbox({ outbox: { relay: false } });
  const board = inDialect("'{}', '2020-01-01'", `'{"notes":[],"server":"other"}', NULL`);
  await db.rows(`INSERT INTO warren.limits VALUES ('"psp"', ${board})`);
  let startedAt = 0;
  const limit = defineLimit('psp', { max: 5, perMs: 500 });
  const subscribedAt = performance.now();
  const subscription = await consumers.subscribe(
    { queue: 'charges', limit },
    () => void (startedAt = performance.now()),
  );

  await app.get(Publisher).send('charges', {});

  expect((await until(() => startedAt)) - subscribedAt).toBeGreaterThan(500);

  await subscription.close();
  await db.rows('ALTER TABLE warren.limits RENAME TO hidden');
  const { stdout } = await warren([
    'status',
    '--database-url',
    db.url,
    '--management-url',
    inject('broker').managementUrl!,
  ]);
  expect(stdout).toContain('The shared limits cannot be read');
});
