import { once } from 'node:events';
import mysql from 'mysql2';
import {
  type Database,
  fromKysely,
  fromMysql2,
  fromTypeOrm,
  Outbox,
  RabbitOutboxModule,
  withCls,
} from 'nestjs-warren/outbox';
import { describe, expect, onTestFinished, test } from 'vitest';
import { openStore } from '../../lib/persistence/module/stores.js';
import { Clock } from '../../lib/primitives/clock.js';
import { transactionHost } from '../integration/outbox/context-contract.js';
import { adaptersUnderTest, type Library, load } from '../integration/outbox/libraries.js';
import { forwarding, inTransaction, openMysqlPool, testDatabase } from '../support/database.js';
import { boot, payloads } from '../support/memory-app.js';
import { fail } from './orms.js';

async function start(database: Database<any>) {
  const db = await testDatabase();
  await db.rows('CREATE TABLE orders (id int PRIMARY KEY)');
  const { app, broker } = await boot(
    { imports: [RabbitOutboxModule.forRoot({ database })] },
    { delays: 'frozen' },
  );
  broker.declare({ queues: [{ name: 'mail' }] });
  const results = async () => {
    await broker.idle();
    return [(await db.rows('SELECT id FROM orders')).map(({ id }) => id), payloads(broker.queued('mail'))];
  };
  return { outbox: app.get<Outbox<any>>(Outbox), results };
}

async function open(name: string): Promise<Library> {
  const library = await adaptersUnderTest.find(([own]) => own === name)![1]((await testDatabase()).url);
  onTestFinished(() => library.close().then(() => {}));
  return library;
}

describe('on MySQL', () => {
  const openPool = async (options = {}) => openMysqlPool((await testDatabase()).url, options);

  test("a pool's own queryFormat serves the app's statements, and does not break the module's", async () => {
    const queryFormat = (sql: string, values: any) =>
      sql.replace(/:(\w+)/g, (_, name) => mysql.escape(values[name]));
    const { outbox, results } = await start(fromMysql2(await openPool({ queryFormat })));

    await outbox.transaction(async (tx) => {
      await tx.query('INSERT INTO orders VALUES (:id)', { id: 1 });
      await outbox.in(tx).send('mail', ':id ?', { key: 'a' });
    });

    expect(await results()).toEqual([[1], [':id ?']]);
  });

  test('a statement that a transaction has prepared stops working with it', async () => {
    const { outbox, results } = await start(fromMysql2(await openPool({ connectionLimit: 1 })));

    const insert = await outbox.transaction(async (tx) => {
      const prepared = await tx.prepare('INSERT INTO orders VALUES (?)');
      await prepared.execute([1]);
      return prepared;
    });

    await expect(insert.execute([2])).rejects.toMatchObject({ code: 'TRANSACTION_ENDED' });
    expect(await results()).toEqual([[1], []]);
  });

  test('a transaction may stream rows, and fails with a stream or a preparation that fails', async () => {
    const { outbox, results } = await start(fromMysql2(await openPool({ connectionLimit: 1 })));
    const writing = (id: number, more: (tx: any) => Promise<unknown>) =>
      outbox.transaction((tx) => tx.query('INSERT INTO orders VALUES (?)', [id]).then(() => more(tx)));

    const rows = await writing(1, (tx) => tx.connection.query('SELECT id FROM orders').stream().toArray());
    await expect(writing(2, (tx) => once(tx.connection.query('SELECT nothing'), 'error'))).rejects.toThrow(
      'cannot commit',
    );
    await expect(writing(3, (tx) => tx.execute('SELECT nothing').catch(() => {}))).rejects.toThrow(
      'cannot commit',
    );

    expect([rows, await results()]).toEqual([[{ id: 1 }], [[1], []]]);
  });

  test("the app's own statements keep their order, their results and their connection", async () => {
    const pool = await openPool({ connectionLimit: 1, rowsAsArray: true, multipleStatements: true });
    const { outbox, results } = await start(fromMysql2(pool));
    const connection = (await pool.getConnection()).connection as any;

    connection.beginTransaction();
    connection.query('CREATE TEMPORARY TABLE drafts (id int); INSERT INTO drafts VALUES (1)');
    await new Promise((done) => connection.execute('INSERT INTO orders SELECT id FROM drafts', done));
    const sent = outbox.in(connection).send('mail', 1);
    connection.commit(() => connection.release());
    await sent;

    expect((await pool.execute('SELECT id FROM drafts'))[0]).toEqual([[1]]);
    expect(await results()).toEqual([[1], [1]]);
  });

  test('a connection that the app ends first runs the statements that it was given', async () => {
    const pool = await openPool();
    const { outbox, results } = await start(fromMysql2(pool));
    const connection = await pool.getConnection();
    await connection.beginTransaction();
    await outbox.in(connection).send('mail', 1);

    const core = connection.connection as any;
    const end = () => new Promise((done) => core._realEnd(done));
    await Promise.all([connection.query('INSERT INTO orders VALUES (1)'), connection.commit(), end()]);
    connection.destroy();

    expect(await results()).toEqual([[1], [1]]);
  });

  test.each([false, true])(
    'a connection that lies in its pool loses the limits of a transaction (reset: %s)',
    async (resetOnRelease) => {
      const pool = await openPool({ connectionLimit: 1, resetOnRelease });
      const store = openStore(fromMysql2(pool), { schema: 'warren', clock: new Clock(), idleMs: 77_000 });
      const terms = { signal: new AbortController().signal, timeoutMs: 60_000 };
      const idleLimit = async (handle: any) =>
        (await handle.query('SELECT @@wait_timeout AS seconds'))[0][0].seconds;
      const connection = await pool.getConnection();
      const usual = await idleLimit(connection);
      connection.release();

      for (const _ of [1, 2])
        expect(await store.transactions.run(terms, ({ handle }) => idleLimit(handle))).toMatchObject({
          value: 77,
        });

      // This goes past the pool, whose next checkout would undo the limits too.
      await expect.poll(() => idleLimit(connection)).toBe(usual);
    },
  );

  test('a transaction of another pool takes messages too', async () => {
    const other = await openPool({ connectionLimit: 1 });
    const { outbox, results } = await start(fromMysql2(await openPool()));

    await inTransaction(other, (tx) => outbox.in(tx).send('mail', 1));
    await expect(inTransaction(other, (tx) => outbox.in(tx).send('mail', 2).then(fail))).rejects.toThrow(
      /^no$/,
    );
    const connection = await other.getConnection();
    await expect(outbox.in(connection).send('mail', 3)).rejects.toMatchObject({ code: 'INVALID_MESSAGE' });
    await connection.query('INSERT INTO orders VALUES (1)');

    expect(await results()).toEqual([[1], [1]]);
  });

  test('a connection that stands alone takes its keys at the commit, and stops after a lost lock', async () => {
    const { url } = await testDatabase();
    const { outbox, results } = await start(fromMysql2(await openPool()));
    const [first, second] = [mysql.createConnection(url).promise(), mysql.createConnection(url).promise()];
    onTestFinished(() => [first, second].forEach((connection) => connection.destroy()));

    await Promise.all([first.beginTransaction(), second.beginTransaction()]);
    await Promise.all([1, 2].map((id) => outbox.in(first).send('mail', id, { key: 'a' })));
    await outbox.in(second).send('mail', 0, { key: 'a' });
    await second.commit();
    await first.commit();

    await Promise.all([first.beginTransaction(), second.beginTransaction()]);
    await second.query('INSERT INTO orders VALUES (1)');
    await outbox.in(first).send('mail', 3);
    await first.query('SET innodb_lock_wait_timeout = 1');
    await expect(first.query('SELECT * FROM orders FOR UPDATE')).rejects.toThrow('Lock wait timeout');
    await expect(first.query('INSERT INTO orders VALUES (3)')).rejects.toThrow('was not run');
    await Promise.all([first.rollback(), second.rollback()]);

    expect(await results()).toEqual([[], [0, 1, 2]]);
  });

  test('a connection that stands alone may have autocommit off, and savepoints from before its first message', async () => {
    const { url } = await testDatabase();
    const { outbox, results } = await start(fromMysql2(await openPool()));
    const [own, other] = [mysql.createConnection(url).promise(), mysql.createConnection(url).promise()];
    onTestFinished(() => [own, other].forEach((connection) => connection.destroy()));
    for (const connection of [own, other])
      await connection.query('SET autocommit = 0, innodb_lock_wait_timeout = 1');

    await other.query('INSERT INTO orders VALUES (1)');
    await own.query('SAVEPOINT early');
    await outbox.in(own).send('mail', 'undone');
    await expect(own.query('SELECT * FROM orders FOR UPDATE')).rejects.toThrow('Lock wait timeout');
    await Promise.all([own.query('ROLLBACK TO early'), other.rollback()]);
    for (const end of ['commit', 'rollback', 'commit'] as const) {
      await outbox.in(own).send('mail', end, { key: 'a' });
      await own[end]();
    }

    expect(await results()).toEqual([[], ['commit', 'commit']]);
  });

  test("a logger may store each of the module's statements through the same pool", async () => {
    const logged: Promise<unknown>[] = [];
    const pool = await openPool({ connectionLimit: 2 });
    const { outbox, results } = await start(fromMysql2(pool));
    const connection = await pool.getConnection();
    const core = connection.connection as any;
    const query = core.query.bind(core);
    core.query = (sql: string, ...rest: unknown[]) => {
      logged.push(
        pool.query('SELECT ? AS text', [sql]).then(([rows]: any) => (query(sql, ...rest), rows[0].text)),
      );
    };

    await connection.beginTransaction();
    await outbox.in(connection).send('mail', 1);
    await connection.commit();
    delete core.query;
    connection.release();

    expect(await Promise.all(logged)).toContainEqual(expect.stringMatching(/^WARREN_/));
    expect(await results()).toEqual([[], [1]]);
  });

  test.each([
    ['before', (sql: string) => `/* app='shop' */ ${sql}`],
    ['after', (sql: string) => `${sql} /*traceparent='00-ab-cd-01'*/`],
  ])('a tracer may put a comment %s each statement', async (_, comment) => {
    const queryFormat = (sql: string, values: any) => comment(mysql.format(sql, values));
    const { outbox, results } = await start(fromMysql2(await openPool({ queryFormat })));

    await outbox.transaction((tx) => outbox.in(tx).send('mail', 1, { key: 'a' }));

    await expect(outbox.transaction((tx) => tx.query('TRUNCATE orders'))).rejects.toThrow('DDL');
    expect(await results()).toEqual([[], [1]]);
  });

  test('a message after a failed statement whose error was caught names that error', async () => {
    const { outbox } = await start(fromMysql2(await openPool()));

    const failed = outbox.transaction(async (tx) => {
      await tx.query('SELECT nothing').catch(() => {});
      await outbox.in(tx).send('mail', 1);
    });

    await expect(failed).rejects.toThrow("even if its error was caught: Unknown column 'nothing'");
  });

  test('a pool and its connections may come behind proxies', async () => {
    const { pool } = (await openPool()) as any;
    const getConnection = pool.getConnection.bind(pool);
    pool.getConnection = (callback: any) =>
      getConnection((error: unknown, connection: object) => callback(error, new Proxy(connection, {})));
    const { outbox, results } = await start(fromMysql2(forwarding(pool)));

    for (const id of [1, 2]) await outbox.transaction((tx) => outbox.in(tx).send('mail', id, { key: 'a' }));

    expect(await results()).toEqual([[], [1, 2]]);
  });

  test("a rollback to a savepoint lets the app's transaction commit after outbox.transaction has failed", async () => {
    const library = await open('mysql2');
    const txHost = await transactionHost(library);
    const { outbox, results } = await start(withCls(library.adapter(), txHost));
    const failThenRollBackTo = (savepoint: string) =>
      txHost.withTransaction(async () => {
        await txHost.tx.query('SAVEPOINT earlier');
        await outbox.transaction(fail).catch(() => {});
        await txHost.tx.query('SAVEPOINT later');
        await txHost.tx.query(`ROLLBACK TO ${savepoint}`);
        await outbox.in(txHost.tx).send('mail', savepoint);
      });

    await failThenRollBackTo('earlier');
    await expect(failThenRollBackTo('later')).rejects.toThrow('cannot commit');

    expect(await results()).toEqual([[], ['earlier']]);
  });

  test("TypeORM's primary is watched when it has replicas", async () => {
    const { url } = await testDatabase();
    const { DataSource } = await load('typeorm');
    const source = await new DataSource({
      type: 'mysql',
      replication: { master: { url }, slaves: [{ url }] },
    }).initialize();
    onTestFinished(() => source.destroy());
    const { outbox, results } = await start(fromTypeOrm(source));

    await outbox.transaction((tx) => outbox.in(tx).send('mail', 1));

    await expect(outbox.transaction((tx) => tx.query('TRUNCATE orders'))).rejects.toThrow('DDL');
    expect(await results()).toEqual([[], [1]]);
  });

  test("Kysely's pool is found while the app keeps it full", async () => {
    const { Kysely, MysqlDialect } = await load('kysely');
    const pool = mysql.createPool({ uri: (await testDatabase()).url, connectionLimit: 1 });
    const db = new Kysely({ dialect: new MysqlDialect({ pool }) });
    onTestFinished(() => db.destroy());
    const held = await pool.promise().getConnection();
    pool.once('enqueue', () => setImmediate(() => held.release()));
    const store = openStore(fromKysely(db), { schema: 'warren', clock: new Clock(), idleMs: 0 });

    await store.prepare();

    expect(store.transactions.capacity).toBe(1);
  });

  test("a lease is renewed while the app holds all of Prisma's pool", async () => {
    const library = await open('Prisma');
    const store = openStore(library.adapter(), { schema: 'warren', clock: new Clock(), idleMs: 0 });
    await store.prepare();
    await store.schema.migrate();
    const post = () => store.limits.post('psp', { member: 'a', serial: 1, note: '{}', keepMs: 60_000 });

    await library.transaction(() => library.transaction(post));

    expect(await (await testDatabase()).count('warren_limits')).toBe(1);
  });
});
