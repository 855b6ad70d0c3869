import { defineQueue } from 'nestjs-warren';
import { encrypt } from 'nestjs-warren/middleware';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { expect, test } from 'vitest';
import { testDatabase } from '../../support/database.js';
import { rawClient, reservePort, until } from '../../support/index.js';
import { bootOutbox } from '../../support/outbox-app.js';
import { startMetrics, startTracing } from '../../support/telemetry.js';
import { warren } from '../../support/warren.js';

const Jobs = defineQueue<string>('jobs');

test('one trace and one correlation id run from the request through the table to the handler, and the table holds what outgoing gave', async () => {
  const spans = startTracing();
  const setup = {
    imports: [RabbitTelemetryModule],
    options: { middleware: [encrypt({ keys: { a: Buffer.alloc(32, 1) }, current: 'a' })] },
  };
  const writer = await bootOutbox({ ...setup, outbox: { relay: false } });
  const { traceId } = await spans.provider.getTracer('app').startActiveSpan('request', async (span) => {
    await writer.commit((outbox) => outbox.send(Jobs, 'secret', { correlationId: 'request 1' }));
    span.end();
    return span.spanContext();
  });
  expect((await writer.db.rows('SELECT body FROM warren.outbox'))[0].body.includes('secret')).toBe(false);
  const handled: unknown[] = [];

  const { consumers } = await bootOutbox(setup);
  await consumers.subscribe(
    { queue: Jobs, inbox: true },
    (text, ctx) => void handled.push(text, ctx.correlationId),
  );

  const [sent, processed] = [await spans.one('publish jobs'), await spans.one('process jobs')];
  expect([sent.spanContext().traceId, processed.spanContext().traceId]).toEqual([traceId, traceId]);
  expect(handled).toEqual(['secret', 'request 1']);
});

test('gauges show the backlog, its age and what is stuck', async () => {
  const { meterProvider, sum } = await startMetrics();
  const { commit, db } = await bootOutbox({ imports: [RabbitTelemetryModule.forRoot({ meterProvider })] });
  expect(await sum('warren_outbox_backlog')).toBe(0);

  await commit((outbox) => Promise.all([1, 2].map((n) => outbox.send('missing', n, { key: 'a' }))));
  await expect.poll(() => sum('warren_outbox_stuck')).toBe(1);
  await db.rows(`UPDATE warren.held SET created_at = created_at - interval '1 hour'`);

  expect(await sum('warren_outbox_backlog')).toBe(2);
  expect(await sum('warren_outbox_oldest_age')).toBeCloseTo(3600, -3);
});

test('warren db prints SQL that can run twice, and migrates', async () => {
  const db = await testDatabase();

  const [printed, migrated] = await Promise.all([
    warren(['db', 'sql', '--schema', 'printed'], { env: { DATABASE_URL: undefined } }),
    warren(['db', 'migrate'], { env: { DATABASE_URL: db.url } }),
  ]);
  await db.pool.query(printed.stdout + printed.stdout);

  expect(migrated).toMatchObject({ code: 0, stdout: expect.stringContaining('went from version 0') });
  for (const schema of ['printed', 'warren']) {
    const { outbox } = await bootOutbox({ outbox: { schema, migrate: false } });
    expect(await outbox.status()).toMatchObject({ backlog: 0 });
  }
});

test('warren outbox shows, retries and discards stuck messages', async () => {
  const { commit, outbox, db } = await bootOutbox();
  const run = (...args: string[]) => warren(['outbox', ...args], { env: { DATABASE_URL: db.url } });
  await commit((writer) =>
    Promise.all(['later', 'never\x1b'].map((queue) => writer.send(queue, 1, { key: queue }))),
  );
  await until(async () => (await outbox.status()).stuck === 2);
  await until(async () => {
    await db.rows(`UPDATE warren.blocked_keys SET retry_at = now() + interval '1 hour'`);
    await db.rows('SELECT pg_sleep(0.3)');
    return (await db.count(`warren.blocked_keys WHERE retry_at > now() + interval '30 minutes'`)) === 2;
  });
  const [later, never] = (await outbox.status()).stuckMessages.map(({ id }) => id);
  const raw = await rawClient();
  await raw.declareQueue('later');

  const { stdout } = await run('status');
  const [retried, discarded] = await Promise.all([run('retry', later!), run('discard', never!, '999')]);

  expect(stdout).toMatch(/^test +2 +[\d.]+ s +2 +0 +\S+:\d+:/m);
  expect(stdout).toContain('queue "never\\u001b"');
  expect(retried.code).toBe(0);
  expect(discarded).toMatchObject({ code: 1, stderr: expect.stringContaining('has the id 999') });
  await until(async () => (await outbox.status()).backlog === 0);
  expect(await raw.depth('later')).toBe(1);
});

test('the commands say when the database is not named, is down or has no tables', async () => {
  const status = (url?: string) => warren(['outbox', 'status'], { env: { DATABASE_URL: url } });

  const [port, { url }] = [await reservePort(), await testDatabase()];
  const [unnamed, down, empty] = await Promise.all([
    status(),
    status(`postgres://user:secret@127.0.0.1:${port}/none`),
    status(url),
  ]);

  expect(unnamed).toMatchObject({ code: 2, stderr: expect.stringContaining('set DATABASE_URL') });
  expect(down).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/cannot connect to the database: connect ECONNREFUSED [\d.:]+\n$/),
  });
  expect(empty).toMatchObject({ code: 1, stderr: expect.stringContaining('"warren db migrate"') });
});

test('the commands name the package pg when it is not installed, and warren db sql needs none', async () => {
  const hook = `export const resolve = (name, context, next) => next(name === 'pg' ? 'pg-is-not-installed' : name, context)`;
  const asModule = (source: string) => `data:text/javascript,${encodeURIComponent(source)}`;
  const hidePg = asModule(
    `import { register } from 'node:module'; register(${JSON.stringify(asModule(hook))})`,
  );
  const env = { DATABASE_URL: (await testDatabase()).url, NODE_OPTIONS: `--import=${hidePg}` };

  const [status, migrated, printed] = await Promise.all(
    ['outbox status', 'db migrate', 'db sql'].map((line) => warren(line.split(' '), { env })),
  );

  const refusal = { code: 1, stderr: expect.stringContaining('run "npm install pg"') };
  expect([status, migrated, printed]).toMatchObject([refusal, refusal, { code: 0 }]);
});

test('warren topology shows an inbox handler without opening the database', async () => {
  const { code, stdout } = await warren(['topology', 'test/fixtures/outbox/app.module.ts']);

  expect([code, stdout]).toEqual([0, expect.stringContaining('charges')]);
});
