import { AsyncLocalStorage } from 'node:async_hooks';
import { Consumer, defineQueue } from 'nestjs-warren';
import { type Database, fromPg, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import type pg from 'pg';
import { expect, test } from 'vitest';
import { inTransaction, openPool, testDatabase } from '../../support/database.js';
import { bootModule, lastRelease, rawClient, testVhost, until } from '../../support/index.js';
import { boot, payloads } from '../../support/memory-app.js';
import { bootOutbox } from '../../support/outbox-app.js';

const Jobs = defineQueue<number>('jobs');
const Mail = defineQueue<string>('mail');

async function start(database?: Database) {
  const db = await testDatabase();
  const booted = await boot({
    imports: [RabbitOutboxModule.forRoot({ database: database ?? fromPg(db.pool) })],
  });
  const mail = () => payloads(booted.broker.published(Mail));
  return { ...booted, db, mail, outbox: booted.app.get<Outbox<pg.PoolClient>>(Outbox) };
}

test('what an inbox handler publishes leaves once, after its commit, unless it is immediate', async () => {
  const { consumers, publisher, broker, mail } = await start();
  await consumers.subscribe({ queue: Jobs, inbox: true }, async (_, { attempt }) => {
    await publisher.send(Mail, `immediate ${attempt}`, { immediate: true });
    await publisher.send(Mail, `send ${attempt}`);
    await publisher.transaction((batch) => batch.send(Mail, `transaction ${attempt}`));
    await publisher.publishAll([{ contract: Mail, payload: `all ${attempt}` }]);
    await publisher.send(Mail, `delayed ${attempt}`, { delayMs: 3_600_000 });
    if (attempt < 3) throw new Error('no');
  });

  await publisher.send(Jobs, 1);
  await broker.advance(60_000);
  expect(mail().map(String).sort()).toEqual([
    'all 3',
    'immediate 1',
    'immediate 2',
    'immediate 3',
    'send 3',
    'transaction 3',
  ]);

  await broker.advance(3_600_000);
  expect(mail().slice(6)).toEqual(['delayed 3']);
});

test('code that outlives a commit publishes directly, and code that outlives a rollback is refused', async () => {
  const { outbox, publisher, broker, mail } = await start();
  const late: Record<string, <T>(work: () => T) => T> = {};

  await outbox.transaction(() => void (late.commit = AsyncLocalStorage.snapshot()));
  await outbox
    .transaction(() => ((late.rollback = AsyncLocalStorage.snapshot()), Promise.reject(new Error('no'))))
    .catch(() => {});

  await late.commit!(() => publisher.send(Mail, 'after the commit'));
  expect(mail()).toEqual(['after the commit']);
  const refusal = { code: 'TRANSACTION_ENDED' };
  await expect(late.rollback!(async () => publisher.send(Mail, 'never'))).rejects.toMatchObject({
    ...refusal,
    maybeDelivered: false,
  });
  await expect(late.rollback!(() => outbox.transaction(() => 1))).rejects.toMatchObject(refusal);
  await broker.idle();
  expect(mail()).toHaveLength(1);
});

test('a transaction inside another joins it, and its failure dooms the whole even when it is caught', async () => {
  const { outbox, publisher, broker, mail } = await start();

  await outbox.transaction((outer) =>
    outbox.transaction((inner) => publisher.send(Mail, `same: ${outer === inner}`)),
  );
  const doomed = outbox.transaction(async () => {
    await publisher.send(Mail, 'never');
    await outbox.transaction(() => Promise.reject(new Error('inner'))).catch(() => {});
  });

  await expect(doomed).rejects.toThrow('inner');
  await broker.idle();
  expect(mail()).toEqual(['same: true']);
});

test('a handler whose commit a failover has undone sends the same ids again, and others for other messages', async () => {
  const { consumers, publisher, broker, outbox, db } = await start();
  await consumers.subscribe({ queue: Jobs, inbox: true }, async (_, ctx) => {
    await publisher.send(Mail, 'twice');
    await outbox.in(ctx.transaction as pg.PoolClient).send(Mail, 'twice');
  });

  for (const messageId of ['a', 'a', 'b']) {
    await publisher.send(Jobs, 1, { messageId });
    await broker.idle();
    await db.rows('DELETE FROM warren.inbox');
  }

  const ids = broker.published(Mail).map(({ properties }) => properties.messageId!);
  expect(ids.slice(2, 4).sort()).toEqual(ids.slice(0, 2).sort());
  expect(new Set(ids).size).toBe(4);
});

test('one proxy may stand for the transactions of many requests, even when they wait for each other', async () => {
  const { outbox, db, broker, mail } = await start();
  const current = new AsyncLocalStorage<any>();
  const proxy = new Proxy({} as pg.PoolClient, {
    get: (_, key) => current.getStore()[key]?.bind(current.getStore()),
  });
  const schedule = { at: new Date(Date.now() + 3_600_000), scheduleId: 'shared' };

  await Promise.all(
    ['a', 'b', 'c', 'd'].map((name) =>
      inTransaction(db.pool, (tx) =>
        current.run(tx, async () => {
          await outbox.in(proxy).send(Jobs, 1, schedule);
          await Promise.all([1, 2].map((n) => outbox.in(proxy).send(Mail, name + n, { key: name })));
        }),
      ),
    ),
  );

  await broker.idle();
  const byName = (a: unknown, b: unknown) => (a as string).charCodeAt(0) - (b as string).charCodeAt(0);
  expect(mail().sort(byName)).toEqual(['a1', 'a2', 'b1', 'b2', 'c1', 'c2', 'd1', 'd2']);
});

test("at SERIALIZABLE, the outbox's own statements fail no commit of the app", async () => {
  const { url } = await testDatabase();
  const pool = openPool(url, { options: '-c default_transaction_isolation=serializable' });
  const { outbox, broker, mail } = await start(fromPg(pool));
  const at = new Date(Date.now() + 3_600_000);

  await Promise.all(
    Array.from({ length: 8 }, async (_, worker) => {
      for (let step = 0; step < 15; step++) {
        const wasCancelled = await outbox.transaction(async (tx) => {
          const writer = outbox.in(tx);
          await writer.send(Mail, 'now', { key: step % 3 });
          await writer.send(Jobs, 1, { at, scheduleId: `${worker} ${step}` });
          await writer.send(Mail, 'due', { at: new Date(), scheduleId: `due ${worker} ${step}` });
          return writer.cancel(`${worker} ${step - 1}`);
        });
        expect(wasCancelled).toBe(step > 0);
      }
    }),
  );

  await broker.idle();
  expect([mail().length, (await outbox.status()).scheduled]).toEqual([240, 8]);
});

test('boot refuses an inbox on a Database whose handles outlive their transactions, or that changes text', async () => {
  const { pool } = await testDatabase();
  const unsafe: Database<pg.PoolClient> = {
    query: async (sql, values, tx) => (await (tx ?? pool).query(sql, [...values])).rows,
    transaction: (work) => inTransaction(pool, work),
    isTransaction: (tx) => tx !== pool,
  };
  const parsing: Database = {
    ...fromPg(pool),
    query: async (sql, values) =>
      (await pool.query(sql, [...values])).rows.map((row) => ({ ...row, sample: {} })),
  };
  class Worker {
    @Consumer(Jobs, { inbox: true })
    work() {}
  }

  const booting = boot({ imports: [RabbitOutboxModule.forRoot({ database: unsafe })], providers: [Worker] });
  await expect(booting).rejects.toThrow('still runs statements on the handle');
  await expect(start(parsing)).rejects.toThrow('changes the text columns');
  const { outbox } = await start(unsafe);
  await expect(outbox.transaction(() => 1)).rejects.toMatchObject({ code: 'CONFIG' });
});

test('two patterns on one queue each handle an id once, and so do the last release and this one together', async () => {
  const [{ pool }, { url }, raw] = [await testDatabase(), await testVhost(), await rawClient()];
  const [old, oldOutbox] = [await lastRelease(), await lastRelease('outbox')];
  const handled: string[] = [];
  const workerOf = ({ Consumer }: any) => {
    const options = { queue: 'nest', dialect: 'nest', inbox: { id: (id: string) => id }, concurrency: 1 };
    class Worker {
      @Consumer({ ...options, pattern: 'paid' })
      paid(id: string) {
        handled.push(`paid ${id}`);
      }

      @Consumer({ ...options, pattern: 'shipped' })
      shipped(id: string) {
        handled.push(`shipped ${id}`);
      }
    }
    return Worker;
  };
  const bootOld = () =>
    bootModule({
      imports: [
        old.RabbitModule.forRoot({ url, serviceName: 'test' }),
        oldOutbox.RabbitOutboxModule.forRoot({ database: oldOutbox.fromPg(pool) }),
      ],
      providers: [workerOf(old)],
    });
  const run = async (app: { close(): Promise<void> }, ...messages: string[]) => {
    for (const [pattern, data] of messages.map((message) => message.split(' ')))
      await raw.send('nest', { pattern, data });
    await until(() => handled.at(-1) === messages.at(-1));
    await app.close();
  };

  await run(await bootOld(), 'paid 1');
  const { app } = await bootOutbox({ providers: [workerOf({ Consumer })] });
  await run(app, 'paid 1', 'paid 2', 'shipped 2', 'paid 2', 'shipped 2', 'paid 3');
  await run(await bootOld(), 'paid 2', 'paid 4');

  expect(handled).toEqual(['paid 1', 'paid 2', 'shipped 2', 'paid 3', 'paid 4']);
});
