import { Injectable, UseGuards } from '@nestjs/common';
import { Consumer, Consumers, type MessageContext, Publisher } from 'nestjs-warren';
import { Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import type pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { TcpProxy } from '../../../scripts/broker/tcp-proxy.js';
import {
  fromPool,
  inDialect,
  lockWaits,
  onPostgres,
  openPool,
  run,
  testDatabase,
} from '../../support/database.js';
import { rawClient, spawnApp, until } from '../../support/index.js';
import { boot } from '../../support/memory-app.js';
import { bootOutbox } from '../../support/outbox-app.js';
import { TestClock } from '../../support/test-clock.js';

const numbers = (count: number) => Array.from({ length: count }, (_, n) => n);
const record = (n: number, ctx: MessageContext) =>
  run(ctx.transaction, 'INSERT INTO ledger (n, attempt) VALUES ($1, $2)', [n, ctx.attempt]);

async function withLedger() {
  const db = await testDatabase();
  await db.rows('CREATE TABLE ledger (n int, attempt int, place serial)');
  const proxy = await TcpProxy.start(db.url);
  onTestFinished(() => proxy.close());
  return { db, proxy };
}

/** An app whose time passes only when the test says so. Its broker is in memory, and it has no relay. */
async function bootStill(pool: pg.Pool) {
  const clock = new TestClock(0);
  const imports = [RabbitOutboxModule.forRoot({ database: fromPool(pool), relay: false })];
  return { ...(await boot({ imports, clock })), clock };
}

test('through an outage two instances take no messages, spend no attempt, show the cause, and go on in order', async () => {
  const { db, proxy } = await withLedger();
  const apps = [];
  const events: string[] = [];
  for (const _ of [1, 2]) {
    const booted = await bootOutbox({ outbox: { database: fromPool(openPool(proxy.url)) } });
    const handler = async (n: number, ctx: MessageContext) => {
      await record(n, ctx);
      if (n === 20 && !events.includes('cut')) proxy.refuse();
      if (n === 20) events.push('cut');
    };
    const options = { inbox: true, retry: { maxAttempts: 1 } };
    await booted.consumers.subscribe<number>({ queue: 'jobs', ...options }, handler);
    await booted.consumers.subscribe<number>({ queue: 'ordered', orderBy: () => 1, ...options }, handler);
    booted.monitor.notices$.subscribe(({ type }) => type.startsWith('database-') && events.push(type));
    apps.push(booted);
  }
  const raw = await rawClient();

  const publisher = apps[0]!.app.get(Publisher);
  await Promise.all(
    numbers(200).flatMap((n) => [publisher.send('jobs', n), publisher.send('ordered', 1000 + n)]),
  );
  for (const { monitor } of apps) {
    await expect
      .poll(() => monitor.health().rabbitmq)
      .toMatchObject({
        status: 'down',
        message: expect.stringContaining('ECONNREFUSED'),
      });
  }
  await until(async () => (await raw.depth('jobs')) + (await db.count('ledger WHERE n < 1000')) >= 200);
  await proxy.resume();

  // The ordered messages commit one after another, so each step gets a deadline of its own.
  for (let count = 50; count < 400; count += 50) await until(async () => (await db.count('ledger')) >= count);
  await expect.poll(() => db.count('ledger')).toBe(400);
  expect(
    await db.rows(
      `SELECT count(DISTINCT n)${inDialect('::int', '')} AS once, max(attempt) AS max FROM ledger`,
    ),
  ).toEqual([{ once: 400, max: 1 }]);
  const ordered = await db.rows('SELECT n - 1000 AS n FROM ledger WHERE n >= 1000 ORDER BY place');
  expect(ordered.map(({ n }) => n)).toEqual(numbers(200));
  for (const { monitor } of apps) await expect.poll(() => monitor.health().rabbitmq.status).toBe('up');
  expect(events.filter((event) => event !== 'cut').sort()).toEqual([
    'database-down',
    'database-down',
    'database-up',
    'database-up',
  ]);
});

test('a guard that needs the database does not deny a message during an outage', async () => {
  const { db, proxy } = await withLedger();
  const pool = openPool(proxy.url);
  @Injectable()
  class Worker {
    @Consumer({ queue: 'jobs', inbox: true })
    @UseGuards({ canActivate: () => pool.query('SELECT 1').then(() => true) })
    work(n: number, ctx: MessageContext) {
      return record(n, ctx);
    }
  }
  const { app, monitor } = await bootOutbox({ outbox: { database: fromPool(pool) }, providers: [Worker] });

  proxy.refuse();
  await app.get(Publisher).send('jobs', 1);
  await until(() => monitor.status().consumers[0]?.state === 'down');
  await proxy.resume();

  await expect.poll(() => db.rows('SELECT n, attempt FROM ledger')).toEqual([{ n: 1, attempt: 1 }]);
});

test('an instance that freezes with five transactions open stops no queue of the other, and the server ends them', async () => {
  const { db } = await withLedger();
  const { app } = await bootOutbox();
  const worker = await spawnApp('test/fixtures/outbox/frozen-worker.ts', {
    env: { DATABASE_URL: db.url },
  });
  await worker.waitForLine('ready');
  const send = (queue: string, from: number) =>
    Promise.all(numbers(5).map((n) => app.get(Publisher).send(queue, from + n)));
  await send('jobs', 0);
  await worker.waitForLine('open 5');
  worker.kill('SIGSTOP');
  for (const queue of ['jobs', 'other'])
    await app.get(Consumers).subscribe<number>({ queue, inbox: true }, record);
  const frozen = () =>
    db.count(
      inDialect(
        `pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction' AND query LIKE '%ledger%'`,
        'ledger WHERE attempt IS NULL FOR UPDATE',
      ),
    );
  await until(() => db.count(lockWaits('warren_inbox')));

  await Promise.all([send('jobs', 10), send('other', 20)]);
  await expect.poll(() => db.count('ledger WHERE n >= 10')).toBe(10);
  expect(await db.count('ledger WHERE n < 10')).toBe(0);

  await expect.poll(() => db.count('ledger WHERE attempt = 1'), { timeout: 90_000, interval: 250 }).toBe(15);
  await expect.poll(frozen).toBe(0);
});

test.runIf(onPostgres)(
  'a handler that is busy elsewhere keeps its transaction, whose session is never idle for over three seconds',
  async () => {
    const { db } = await withLedger();
    const { publisher, consumers, clock } = await bootStill(openPool(db.url));
    const sessions: number[] = [];
    let isBusy = true;
    await consumers.subscribe<number>({ queue: 'jobs', inbox: true }, async (n, ctx) => {
      const { rows } = await (ctx.transaction as pg.PoolClient).query('SELECT pg_backend_pid() AS pid');
      sessions.push(rows[0].pid);
      await until(() => !isBusy, 120_000);
      await record(n, ctx);
    });
    await publisher.send('jobs', 1);
    const session = `pg_stat_activity WHERE pid = ${await until(() => sessions[0])} AND state = 'idle in transaction'`;

    // The server counts its idle limit from state_change.
    for (const _ of numbers(4)) {
      const [{ since }] = await db.rows('SELECT clock_timestamp()::text AS since');
      await clock.advance(3000);
      await until(() => db.count(`${session} AND state_change > '${since}'`));
    }
    isBusy = false;

    await expect.poll(() => db.count('ledger')).toBe(1);
    expect(sessions).toHaveLength(1);
  },
);

test.each([undefined, 10])(
  'with maxTransactions %s, handlers that also use a small pool do not deadlock it',
  async (maxTransactions) => {
    const { db } = await withLedger();
    const pool = openPool(db.url, { max: 4 });
    const { app, consumers } = await bootOutbox({ outbox: { database: fromPool(pool), maxTransactions } });
    await consumers.subscribe<number>({ queue: 'jobs', inbox: true }, async (n, ctx) => {
      await run(pool, 'SELECT pg_sleep(0.02)');
      await record(n, ctx);
    });

    await Promise.all(numbers(30).map((n) => app.get(Publisher).send('jobs', n)));

    await expect.poll(() => db.count('ledger WHERE attempt = 1')).toBe(30);
  },
);

test('transactions that each wait for a second connection are told so', async () => {
  const pool = openPool((await testDatabase()).url, { max: 1 });
  const { app, clock } = await bootStill(pool);
  const outbox = app.get<Outbox>(Outbox);

  const deadlocked = outbox.transaction(() => Promise.all([pool.query('SELECT 1'), clock.advance(5000)]));

  await expect(deadlocked).rejects.toMatchObject({
    code: 'DATABASE',
    message: expect.stringContaining('waits for another one'),
  });
  expect(await outbox.transaction(() => 'next')).toBe('next');
});
