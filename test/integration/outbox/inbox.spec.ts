import {
  Catch,
  Inject,
  Injectable,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
  type CallHandler,
  type ExecutionContext,
} from '@nestjs/common';
import {
  Consumer,
  defineEvent,
  defineQueue,
  EventHandler,
  type MessageContext,
  Outcome,
  Publisher,
  switchToRabbit,
} from 'nestjs-warren';
import { InboxTransaction, Outbox } from 'nestjs-warren/outbox';
import type pg from 'pg';
import { expect, test } from 'vitest';
import { fromPool, inDialect, openPool, run, testDatabase } from '../../support/database.js';
import { rawClient, until } from '../../support/index.js';
import { bootOutbox } from '../../support/outbox-app.js';
import { TestClock } from '../../support/test-clock.js';

const Jobs = defineQueue<number>('jobs');
const Placed = defineEvent<number>('order.placed', { exchange: 'shop' });

async function withLedger() {
  const db = await testDatabase();
  await db.rows('CREATE TABLE ledger (n int)');
  return async () => (await db.rows('SELECT n FROM ledger ORDER BY n')).map(({ n }) => n);
}

test('copies of a message that race on two instances take effect once for each group', async () => {
  const ledger = await withLedger();
  const duplicates: unknown[] = [];
  @Injectable()
  class Billing {
    constructor(@Inject(Outbox) private readonly outbox: Outbox) {}

    @EventHandler(Placed, { inbox: true })
    async charge(n: number, _: MessageContext, @InboxTransaction() tx: pg.PoolClient) {
      await run(tx, 'INSERT INTO ledger VALUES ($1)', [n]);
      await run(tx, 'SELECT pg_sleep(0.05)');
      await this.outbox.in(tx).send(Jobs, n);
    }

    @EventHandler(Placed, { inbox: true, group: 'audit' })
    async audit(n: number, ctx: MessageContext) {
      await run(ctx.transaction, 'INSERT INTO ledger VALUES ($1)', [-n]);
    }
  }
  const apps = [await bootOutbox({ providers: [Billing] }), await bootOutbox({ providers: [Billing] })];
  for (const { monitor } of apps)
    monitor.notices$.subscribe((it) => it.type === 'duplicate' && duplicates.push(it));

  await Promise.all(
    [1, 1, 1, 1, 2].map((n) => apps[0]!.app.get(Publisher).emit(Placed, n, { messageId: `m${n}` })),
  );

  await expect.poll(ledger).toEqual([-2, -1, 1, 2]);
  await until(async () => duplicates.length === 6 && (await apps[0]!.outbox.status()).backlog === 0);
  expect(await (await rawClient()).depth('jobs')).toBe(2);
  expect(apps[0]!.app.logs.lines('warn', 'error')).toEqual([]);
});

test('the transaction is inside guards and interceptors and around pipes, and a filter that acks cannot commit it', async () => {
  const ledger = await withLedger();
  const steps: string[] = [];
  const note = (step: string, context: ExecutionContext) =>
    steps.push(`${step} ${!!switchToRabbit(context).ctx.transaction}`);
  @Catch()
  class Forgive {
    catch() {
      steps.push('filter');
      return Outcome.ack();
    }
  }
  @Injectable()
  class Worker {
    @Consumer(Jobs, { inbox: true })
    @UseGuards({ canActivate: (context) => !!note('guard', context) })
    @UseInterceptors({
      intercept: (context: ExecutionContext, next: CallHandler) => (
        note('interceptor', context),
        next.handle()
      ),
    })
    @UsePipes({ transform: (value: unknown) => (steps.push(`pipe ${String(value)}`), value) })
    @UseFilters(new Forgive())
    async work(n: number, _: MessageContext, @InboxTransaction() tx: pg.PoolClient) {
      await run(tx, 'INSERT INTO ledger VALUES ($1)', [n]);
      throw new Error('no');
    }
  }
  const { app, db } = await bootOutbox({ providers: [Worker] });

  await app.get(Publisher).send(Jobs, 1);

  await expect.poll(() => steps).toEqual(['guard false', 'interceptor false', 'pipe 1', 'filter']);
  expect([await ledger(), await db.count('warren.inbox')]).toEqual([[], 0]);
});

test('a message without an id is parked, unless the handler gives it one', async () => {
  const { consumers } = await bootOutbox();
  const raw = await rawClient();
  const handled: number[] = [];
  await consumers.subscribe({ queue: 'plain', inbox: true }, () => void handled.push(0));
  await consumers.subscribe<{ n: number }>(
    { queue: 'named', inbox: { id: ({ n }) => 'x'.repeat(10_000) + n }, orderBy: () => 1 },
    ({ n }) => void handled.push(n),
  );

  await raw.send('plain', {});
  for (const n of [1, 1, 2]) await raw.send('named', { n });

  expect((await raw.take('plain.poison')).properties.headers?.['X-Poison-Error']).toContain('no messageId');
  await expect.poll(() => handled).toEqual([1, 2]);
});

test('maxTransactions leaves the pool a connection, over all handlers, and waiting for one uses no timeout', async () => {
  const pool = openPool((await testDatabase()).url, { max: 2 });
  const clock = new TestClock(0);
  const booting = bootOutbox({ clock, outbox: { database: fromPool(pool), maxTransactions: 1 } });
  const { consumers, app } = await clock.hurry(1, booting);
  const attempts: number[] = [];
  let release!: () => void;
  const released = new Promise<void>((resolve) => (release = resolve));
  await consumers.subscribe({ queue: 'slow', inbox: true }, async () => {
    attempts.push(0);
    await released;
    await pool.query('SELECT 1');
  });
  await consumers.subscribe({ queue: 'quick', inbox: true, timeoutMs: 2500 }, async (_, { attempt }) => {
    await pool.query('SELECT 1');
    attempts.push(attempt);
  });

  await app.get(Publisher).send('slow', 1);
  await until(() => attempts.length === 1);
  await Promise.all([1, 2, 3].map((n) => app.get(Publisher).send('quick', n)));
  const raw = await rawClient();
  await until(async () => (await raw.depth('quick')) === 0);
  await run(pool, 'SELECT pg_sleep(0.1)');
  await clock.advance(2600);
  expect(attempts).toEqual([0]);
  release();

  await expect.poll(() => attempts).toEqual([0, 1, 1, 1]);
});

test("ids are forgotten after retentionMs, in an instance without a relay too, and only the owner's", async () => {
  const { db } = await bootOutbox({ outbox: { owner: 'other' } });
  const daysAgo = (days: number) =>
    inDialect(`now() - interval '${days} days'`, `${Date.now() - days * 86_400_000}000`);
  for (const owner of ['test', 'other'])
    for (const days of [1, 3]) {
      const rows = Array.from(
        { length: 1500 },
        (_, n) => `(${daysAgo(days)}, '${owner} ${days} ${n}', '${owner}', ''${inDialect('', ', 0')})`,
      );
      await db.rows(
        `INSERT INTO warren.inbox ${inDialect('', '(handled_at, digest, owner, message, writer)')} VALUES ${rows.join()}`,
      );
    }

  await bootOutbox({ outbox: { relay: false, retentionMs: 2 * 86_400_000 } });

  await expect.poll(() => db.count(`warren.inbox WHERE owner = 'test'`)).toBe(1500);
  expect(await db.count(`warren.inbox WHERE handled_at < ${daysAgo(2)}`)).toBe(1500);
});
