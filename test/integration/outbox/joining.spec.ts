import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Kysely, PostgresDialect } from 'kysely';
import { Consumer, defineQueue } from 'nestjs-warren';
import { type Database, fromKysely, fromPg, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import type pg from 'pg';
import { expect, test } from 'vitest';
import { forwarding, inTransaction, openPool, testDatabase } from '../../support/database.js';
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

test('a publish after a failed statement whose error was caught names that error', async () => {
  const { outbox, publisher } = await start();

  const failed = outbox.transaction(async (tx) => {
    await tx.query('SELECT nothing').catch(() => {});
    await tx.query('SELECT 1').catch(() => {});
    await publisher.send(Mail, 'never');
  });

  await expect(failed).rejects.toThrow(/even if its error was caught: column "nothing" does not exist/);
});

test('a publish joins a transaction of a pool that comes behind a proxy', async () => {
  const { outbox, publisher, broker, mail } = await start(fromPg(forwarding((await testDatabase()).pool)));

  await outbox.transaction(() => publisher.send(Mail, 'sent'));

  await broker.idle();
  expect(mail()).toEqual(['sent']);
});

test("the test kit sends a key's scheduled messages in the order of their times and commits", async () => {
  const { outbox, broker, mail } = await start();
  const first = Date.now() + 60_000;
  const times = { d: first + 2, a: first, b: first, c: first + 1, e: first + 2 };

  for (const [name, at] of Object.entries(times)) {
    await outbox.transaction((tx) => outbox.in(tx).send(Mail, name, { key: 'k', at: new Date(at) }));
    await sleep(5);
  }
  await broker.advance(60_002);

  expect(mail()).toEqual(['a', 'b', 'c', 'd', 'e']);
});

test('a transaction inside another that nobody awaits still commits whole, or dooms the whole', async () => {
  const { outbox, publisher, broker, mail } = await start();
  const detached = (name: string, end: () => unknown) =>
    outbox.transaction(async (tx) => {
      await tx.query('SELECT 1');
      void outbox
        .transaction(async () => {
          void publisher.send(Mail, `${name} 1`);
          await new Promise((resolve) => setTimeout(resolve, 100));
          await tx.query('SELECT 1');
          await publisher.send(Mail, `${name} 2`);
          await end();
        })
        .catch(() => {});
    });

  await detached('kept', () => undefined);
  await expect(detached('never', () => Promise.reject(new Error('inner')))).rejects.toThrow('inner');

  await broker.idle();
  expect(mail()).toEqual(['kept 1', 'kept 2']);
});

test("a connection that a transaction has opened does not carry that transaction into the app's callbacks", async () => {
  const pool = openPool((await testDatabase()).url);
  const database = fromPg(pool, { transaction: (work) => inTransaction(pool, work) });
  const { outbox, publisher, mail } = await start(database);
  const many = <T>(work: (n: number) => Promise<T>) => Promise.all([1, 2, 3, 4, 5, 6].map(work));
  const failed = outbox.transaction(async () => {
    await many(() => pool.query('SELECT pg_sleep(0.05)'));
    throw new Error('no');
  });
  await expect(failed).rejects.toThrow(/^no$/);

  const later = async (n: number) => Promise.all([pool.query('SELECT 1'), publisher.send(Mail, `row ${n}`)]);
  await many((n) => new Promise((resolve) => pool.query('SELECT pg_sleep(0.05)', () => resolve(later(n)))));

  expect(mail()).toHaveLength(6);
});

test("parallel writes to the app's own transaction keep their order, and do not pile up in pg's queue", async () => {
  const { outbox, db, broker, mail } = await start();
  const called: string[] = [];
  let [unanswered, most] = [0, 0];

  await inTransaction(db.pool, async (tx) => {
    const query = tx.query.bind(tx) as (...args: unknown[]) => Promise<unknown>;
    const counting = (...args: unknown[]) => {
      most = Math.max(most, ++unanswered);
      return query(...args).finally(() => unanswered--);
    };
    Object.assign(tx, { query: counting });
    const send = (text: string) => (called.push(text), outbox.in(tx).send(Mail, text, { key: 'k' }));
    await Promise.all(
      [1, 2, 3, 4, 5].map(async (n) => {
        for (let turn = 0; turn < 3 * n; turn++) await Promise.resolve();
        await send(`first ${n}`);
        await send(`second ${n}`);
      }),
    );
    Reflect.deleteProperty(tx, 'query');
  });

  await broker.idle();
  expect(mail()).toEqual(called);
  // From the third statement on, pg prints a deprecation warning.
  expect(most).toBeLessThan(3);
});

test('a handler whose commit a failover has undone sends the same ids again, and others for other messages', async () => {
  const { consumers, publisher, broker, outbox, db } = await start();
  let runs = 0;
  await consumers.subscribe({ queue: Jobs, inbox: { id: () => 'same' } }, async (_, ctx) => {
    await publisher.send(Mail, `first, in run ${++runs}`);
    await publisher.send(Mail, 'twice');
    await outbox.in(ctx.transaction as pg.PoolClient).send(Mail, 'twice');
  });

  for (const messageId of ['a', 'a', 'b']) {
    await publisher.send(Jobs, 1, { messageId });
    await broker.idle();
    await db.rows('DELETE FROM warren.inbox');
  }

  const ids = broker.published(Mail).map(({ properties }) => properties.messageId!);
  expect(ids.slice(3, 6).sort()).toEqual(ids.slice(0, 3).sort());
  expect(new Set(ids).size).toBe(6);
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

test('work that goes on after its Database has given the transaction up may neither publish nor open another', async () => {
  const inner = fromPg((await testDatabase()).pool);
  let giveUp!: (error: Error) => void;
  const givenUp = new Promise<never>((_, reject) => (giveUp = reject));
  const { outbox, publisher } = await start({
    ...inner,
    transaction: (work, limits) => inner.transaction((tx) => Promise.race([work(tx), givenUp]), limits),
  } as Database);
  let workHasEnded!: Promise<void>;
  let inWork!: ReturnType<typeof AsyncLocalStorage.snapshot>;

  const running: Promise<void> = outbox.transaction(() => {
    inWork = AsyncLocalStorage.snapshot();
    giveUp(new Error('too slow'));
    return (workHasEnded = running.catch(() => {}));
  });
  await expect(running).rejects.toThrow('too slow');
  await workHasEnded.then(() => nextTurn());

  const ended = { code: 'TRANSACTION_ENDED' };
  await expect(inWork(() => outbox.transaction(() => 1))).rejects.toMatchObject(ended);
  await expect(inWork(() => publisher.send(Mail, 'late'))).rejects.toMatchObject(ended);
});

test('boot refuses a transaction option that opens on another pool, and accepts one that needs a message', async () => {
  const { pool, url } = await testDatabase();
  const other = openPool(url);
  class Worker {
    @Consumer(Jobs, { inbox: true })
    work() {}
  }
  const bootWith = (transaction: (work: (tx: pg.PoolClient) => Promise<unknown>) => Promise<unknown>) =>
    boot({
      imports: [RabbitOutboxModule.forRoot({ database: fromPg(pool, { transaction }) })],
      providers: [Worker],
    });

  await expect(bootWith((work) => inTransaction(other, work))).rejects.toThrow("on the adapter's own client");
  await bootWith(() => Promise.reject(new Error('no tenant')));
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

test("a pg handle ends with its transaction also when Kysely's adapter shares the pool", async () => {
  const { pool } = await testDatabase();
  await start(fromKysely(new Kysely({ dialect: new PostgresDialect({ pool }) })));
  const { outbox } = await start();

  const [handle] = await outbox.transaction((tx) => [tx]);

  await expect(handle!.query('SELECT 1')).rejects.toMatchObject({ code: 'TRANSACTION_ENDED' });
});

test('a handler that throws while its cursor is open spends an attempt', async () => {
  const { consumers, publisher, broker } = await start();
  const attempts: number[] = [];
  await consumers.subscribe({ queue: Jobs, inbox: true }, (_, { attempt, transaction }) => {
    if (attempts.push(attempt) > 1) return;
    (transaction as pg.PoolClient).query({ submit() {}, handleError() {} });
    throw new Error('no');
  });

  await publisher.send(Jobs, 1);
  await broker.skipDelays();

  expect(attempts).toEqual([1, 2]);
});
