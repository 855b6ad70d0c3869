import type pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { connect, inDialect, inTransaction, onPostgres, run } from '../../support/database.js';
import { rawClient, until } from '../../support/index.js';
import { bootOutbox, drain } from '../../support/outbox-app.js';

async function begin(pool: pg.Pool, how = '') {
  const client = await connect(pool);
  onTestFinished(() =>
    inDialect(
      () => client.release(true),
      () => client.destroy(),
    )(),
  );
  if (how && !onPostgres) await client.query(`SET TRANSACTION ${how}`);
  await client.query(`BEGIN ${inDialect(how, '')}`);
  return client;
}

const STORED = `SELECT ${inDialect("convert_from(body, 'UTF8')", 'CAST(body AS char)')} AS text FROM warren.outbox ORDER BY id`;
const WAITING = `pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`;

test.each(['READ COMMITTED', 'SERIALIZABLE'])(
  'ids follow the commits and not the writes, in %s',
  async (level) => {
    const { outbox, db } = await bootOutbox({ outbox: { relay: false } });
    const [early, late] = [
      await begin(db.pool, `ISOLATION LEVEL ${level}`),
      await begin(db.pool, `ISOLATION LEVEL ${level}`),
    ];

    await outbox.in(late).send('q', 'late a', { key: 'a' });
    await outbox.in(early).send('q', 'early b', { key: 'b' });
    await outbox.in(late).send('q', 'late b', { key: 'b' });
    await outbox.in(early).send('q', 'early a', { key: 'a' });
    await early.query('COMMIT');
    await late.query('COMMIT');

    expect((await db.rows(STORED)).map(({ text }) => text)).toEqual([
      'early b',
      'early a',
      'late a',
      'late b',
    ]);
  },
);

test.runIf(onPostgres)("ordering does not deadlock with the user's deferred foreign key", async () => {
  const { outbox, db } = await bootOutbox({ outbox: { relay: false } });
  await db.pool.query(`
    CREATE TABLE orders (id int PRIMARY KEY);
    CREATE TABLE lines (id int REFERENCES orders DEFERRABLE INITIALLY DEFERRED);
    INSERT INTO orders VALUES (1)`);
  const [locker, checker] = [await begin(db.pool), await begin(db.pool)];
  await locker.query('SELECT FROM orders FOR UPDATE');
  await outbox.in(checker).send('q', 'checker', { key: 'a' });
  await checker.query('INSERT INTO lines VALUES (1)');

  const checked = checker.query('COMMIT');
  await until(() => db.count(WAITING));
  await outbox.in(locker).send('q', 'locker', { key: 'a' });
  await Promise.all([locker.query('COMMIT'), checked]);

  expect((await db.rows(STORED)).map(({ text }) => text)).toEqual(['locker', 'checker']);
});

test('a savepoint takes its messages back, and more keys than the lock table holds still commit', async () => {
  const { outbox, db } = await bootOutbox({ outbox: { relay: false } });

  await inTransaction(db.pool, async (tx) => {
    await outbox.in(tx).send('q', 'kept', { key: 'a' });
    await tx.query('SAVEPOINT s');
    await outbox.in(tx).send('q', 'undone', { key: 'b' });
    await tx.query('ROLLBACK TO s');
    if (onPostgres)
      await tx.query(`
      INSERT INTO warren.outbox (owner, key, envelope, body)
      SELECT owner, n::text, envelope, body FROM warren.outbox, generate_series(1, 30000) n`);
    else for (let key = 0; key < 300; key++) await outbox.in(tx).send('q', 'kept', { key });
  });

  expect([await db.count('warren.outbox'), await db.count(`warren.outbox WHERE body <> 'kept'`)]).toEqual([
    inDialect(30_001, 301),
    0,
  ]);
});

test("racing writers' messages arrive in each key's commit order, with two instances", async () => {
  const apps = [await bootOutbox({ outbox: { relay: { batchSize: 16 } } }), await bootOutbox()];
  const { db } = apps[0]!;
  const raw = await rawClient();
  await raw.declareQueue('q');
  await db.rows('CREATE TABLE counters (id int PRIMARY KEY, n int)');
  await db.rows('INSERT INTO counters VALUES (0, 0), (1, 0), (2, 0)');
  const committed: number[][] = [[], [], []];

  // Each message is written before its transaction takes the row lock that decides the commit order.
  const write = (id: number) =>
    inTransaction(db.pool, async (tx) => {
      const key = id % 3;
      await apps[id % 2]!.outbox.in(tx).send('q', id, { key });
      await apps[id % 2]!.outbox.in(tx).send('q', -1, { key: (key + 1) % 3 });
      await run(tx, 'UPDATE counters SET n = n + 1 WHERE id = $1', [key]);
      const rows = await run(tx, 'SELECT n FROM counters WHERE id = $1', [key]);
      committed[key]![rows[0].n - 1] = id;
    });
  let next = 0;
  await Promise.all(
    Array.from({ length: 8 }, async () => {
      while (next < 240) await write(next++);
    }),
  );
  await until(async () => (await apps[0]!.outbox.status()).backlog === 0);

  const arrived = (await drain('q')).map(({ content }) => Number(content.toString()));
  expect(arrived).toHaveLength(480);
  expect([0, 1, 2].map((key) => arrived.filter((id) => id % 3 === key))).toEqual(committed);
});
