import { fromPg, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { inTransaction, openPool, testDatabase } from '../../support/database.js';
import { boot, payloads } from '../../support/memory-app.js';

/** The pool has one connection, so every statement meets the same session. */
async function start(onConnect = (_client: any) => {}, wrap = (database: any) => database) {
  const pool = openPool((await testDatabase()).url, { max: 1 }).on('connect', onConnect);
  const root = RabbitOutboxModule.forRoot({ database: wrap(fromPg(pool)) });
  const { app, broker, consumers, publisher } = await boot({ imports: [root] }, { delays: 'real' });
  broker.declare({ queues: [{ name: 'mail' }] });
  const outbox = app.get<Outbox>(Outbox);
  const send = (text: string, before = (_tx: any): unknown => undefined) =>
    inTransaction(pool, async (tx) => {
      await before(tx);
      await outbox.in(tx).send('mail', text);
    });
  const prepared = async () =>
    (await pool.query('SELECT statement FROM pg_prepared_statements')).rows.map(({ statement }) => statement);
  const mail = () => broker.idle().then(() => payloads(broker.queued('mail')));
  return { pool, outbox, consumers, publisher, send, prepared, mail };
}

test('on a direct connection, the statements that run for every message are prepared', async () => {
  const { consumers, publisher, send, prepared, mail } = await start();
  await consumers.subscribe({ queue: 'jobs', inbox: true }, (job) => publisher.send('mail', job));

  for (const job of ['a', 'b']) await publisher.send('jobs', job);
  await mail();
  await send('c');

  expect(await mail()).toEqual(['a', 'b', 'c']);
  expect(await prepared()).toEqual(
    expect.arrayContaining([
      expect.stringContaining('record_messages'),
      expect.stringContaining('add_message'),
    ]),
  );
});

test.each(['DISCARD ALL', 'DEALLOCATE ALL', 'SELECT 1; DEALLOCATE ALL'])(
  'an app may run %s',
  async (reset) => {
    const { pool, send, prepared, mail } = await start();
    for (const text of ['a', 'b']) await send(text);

    await pool.query(reset);
    await send('c');

    expect(await mail()).toEqual(['a', 'b', 'c']);
    expect(await prepared()).toEqual([]);
  },
);

test('a DEALLOCATE that is still on its way fails no statement behind it', async () => {
  const { send, mail } = await start();
  for (const text of ['a', 'b']) await send(text);

  await send('c', (tx) => void tx.query('DEALLOCATE ALL'));

  expect(await mail()).toEqual(['a', 'b', 'c']);
});

test('a DEALLOCATE inside a function costs the inbox no attempt, and ends the preparing', async () => {
  const { consumers, publisher, send, prepared, mail } = await start();
  for (const text of ['a', 'b']) await send(text);
  await consumers.subscribe({ queue: 'jobs', inbox: true, retry: { maxAttempts: 1 } }, async (job, ctx) => {
    await (ctx.transaction as pg.PoolClient).query("DO $$ BEGIN EXECUTE 'DEALLOCATE ALL'; END $$");
    await publisher.send('mail', job);
  });

  await publisher.send('jobs', 'c');

  await expect.poll(mail).toEqual(['a', 'b', 'c']);
  await send('d');
  expect(await prepared()).toEqual([]);
});

test('a statement that could not be prepared works again once the cause is gone', async () => {
  const { pool, outbox, send, mail } = await start();
  await send('first');
  await pool.query('ALTER FUNCTION warren.limit_transaction RENAME TO gone');
  await expect(outbox.transaction(() => {})).rejects.toThrow('does not exist');
  await pool.query('ALTER FUNCTION warren.gone RENAME TO limit_transaction');

  await outbox.transaction((tx) => outbox.in(tx).send('mail', 'a'));

  expect(await mail()).toEqual(['first', 'a']);
});

test.each<[string, (seen: unknown[]) => Parameters<typeof start>]>([
  [
    "a client's query",
    (seen) => [
      (client) => {
        const query = client.query.bind(client);
        client.query = (...args: unknown[]) => (seen.push(args[0]), query(...args));
      },
    ],
  ],
  [
    "the query of pg's class",
    (seen) => {
      const prototype: any = pg.Client.prototype;
      const { query } = prototype;
      onTestFinished(() => void (prototype.query = query));
      prototype.query = function (text: unknown, values: unknown, callback: unknown) {
        seen.push(text);
        return query.call(this, text, values, callback);
      };
      return [];
    },
  ],
  [
    "the adapter's query",
    (seen) => [
      undefined,
      (database) => ({
        ...database,
        query: (...args: unknown[]) => (seen.push(args[0]), database.query(...args)),
      }),
    ],
  ],
])('a wrapper of %s gets every statement as a string', async (_, wrapping) => {
  const seen: unknown[] = [];
  const { outbox, send, mail } = await start(...wrapping(seen));

  for (const text of ['a', 'b']) await send(text);
  await outbox.transaction((tx) => outbox.in(tx).send('mail', 'c'));

  expect(await mail()).toEqual(['a', 'b', 'c']);
  expect(seen.filter((sql) => typeof sql !== 'string')).toEqual([]);
  expect(seen).toContainEqual(expect.stringMatching(/^SELECT .*add_message/));
});
