import { createRequire } from 'node:module';
import { PgInstrumentation } from '@opentelemetry/instrumentation-pg';
import { fromPg } from 'nestjs-warren/outbox';
import { expect, onTestFinished, test } from 'vitest';
import { openPool, testDatabase } from '../../support/database.js';
import { until } from '../../support/index.js';
import { bootOutbox } from '../../support/outbox-app.js';
import { startTracing } from '../../support/telemetry.js';

test("an idle app makes no traces under OpenTelemetry's instrumentation of pg", async () => {
  const spans = startTracing();
  const instrumentation = new PgInstrumentation();
  instrumentation.setTracerProvider(spans.provider);
  instrumentation.disable();
  // OpenTelemetry's hook sees each module once in a process, and an earlier test's hook may have seen these.
  for (const { name, patch, unpatch } of instrumentation.getModuleDefinitions()) {
    const module = createRequire(import.meta.url)(name);
    patch!(module);
    onTestFinished(() => unpatch!(module));
  }
  const pool = openPool((await testDatabase()).url);
  const { relayState } = await bootOutbox({
    outbox: { database: fromPg(pool), relay: { leaseMs: 300 }, retentionMs: 100 },
  });
  await until(() => relayState() === 'leading');
  const atStart = spans.all().length;
  let checkouts = 0;
  pool.on('acquire', () => checkouts++);

  await until(() => checkouts > 40);
  expect(spans.all().slice(atStart)).toEqual([]);

  // `pool.query` without a parent span runs in the context of whoever's checkout is served with it.
  const client = await pool.connect();
  await client.query('SELECT 1').finally(() => client.release());
  expect(
    spans
      .all()
      .slice(atStart)
      .map(({ name }) => name),
  ).toContainEqual(expect.stringContaining('pg.query'));
});
