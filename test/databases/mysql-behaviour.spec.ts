import { fromMysql2 } from 'nestjs-warren/outbox';
import { describe, expect, test } from 'vitest';
import { migrationStatements, openOperatorStore, openStore } from '../../lib/persistence/module/stores.js';
import { Clock } from '../../lib/primitives/clock.js';
import { createDatabase, inTransaction, openMysqlPool } from '../support/database.js';
import { mysqlEngines, mysqlStoreOn } from '../support/mysql-store.js';
import { ALL, gate, HOUR_MS, namesOf, storeRig } from '../support/store-rig.js';
import { until } from '../support/until.js';

const message = (name: string, key?: string) =>
  ({ kind: 'add', envelope: name, body: Buffer.from(name), key }) as const;

describe.each(mysqlEngines)('on %s', (engine) => {
  const rig = async () => {
    const db = await createDatabase(engine);
    const parts = await storeRig(async (clock) => mysqlStoreOn(db.pool, clock));
    const addInApp = async (tx: unknown, name: string, key?: string, store = parts.store) =>
      store.outbox('shop').apply(tx, message(name, key), await store.transactions.idOf(tx));
    return { ...parts, db, addInApp };
  };

  /** A user's own `Database`, whose commits the module cannot see coming. */
  const ownDatabase = (pool: any) => ({
    dialect: 'mysql' as const,
    async query(sql: string, values: readonly unknown[], tx: any) {
      const [result] = await (tx ?? pool).query(sql, values);
      return Array.isArray(result) ? result : [result];
    },
    transaction: (work: any) => inTransaction<any>(pool, work),
    isTransaction: () => true,
  });

  test("keys deadlock neither with each other nor with the app's rows, and their order is that of the commits", async () => {
    const { db, addInApp, ready } = await rig();
    await db.rows('CREATE TABLE orders (id INT PRIMARY KEY) SELECT 1 AS id');
    const [added, locked] = [gate(), gate()];

    await Promise.all([
      inTransaction(db.pool, async (tx) => {
        await addInApp(tx, 'a-second', 'a');
        await addInApp(tx, 'b-second', 'b');
        await addInApp(tx, 'a-third', 'a');
        added.open();
        await locked.opened;
        await tx.query('SELECT * FROM orders FOR UPDATE');
      }),
      inTransaction(db.pool, async (tx) => {
        await added.opened;
        await tx.query('SELECT * FROM orders FOR UPDATE');
        locked.open();
        await addInApp(tx, 'b-first', 'b');
        await addInApp(tx, 'a-first', 'a');
      }),
    ]);

    const names = await ready();
    expect(names.filter((name) => name[0] === 'a')).toEqual(['a-first', 'a-second', 'a-third']);
    expect(names.filter((name) => name[0] === 'b')).toEqual(['b-first', 'b-second']);
  });

  test("a key keeps its order among racing writers whose clocks differ, also when its locks' rows are gone", async () => {
    const { db, addInApp, ready } = await rig();
    await db.rows('CREATE TABLE turns (id INT PRIMARY KEY, turn INT) SELECT 1 AS id, 0 AS turn');
    await db.rows('TRUNCATE warren_key_locks');
    const writer = async (offsetMs: number) => {
      const clock = Object.assign(new Clock(), { now: () => Date.now() + offsetMs });
      const { store } = mysqlStoreOn(db.pool, clock);
      for (let count = 0; count < 5; count++)
        await inTransaction(db.pool, async (tx) => {
          await tx.query('UPDATE turns SET turn = turn + 1');
          const [[{ turn }]] = await tx.query('SELECT turn FROM turns');
          await addInApp(tx, String(turn), 'a', store);
        });
    };

    await Promise.all([HOUR_MS, 0, -HOUR_MS].map(writer));

    expect(await ready()).toEqual(Array.from({ length: 15 }, (_, index) => String(index + 1)));
  });

  test('writers of two owners, with shared keys in any order, meet no deadlock beside the relay', async () => {
    const { store, relay, commit, add } = await rig();
    const sent: string[] = [];
    const writer = async (name: number) => {
      for (let round = 0; round < 20; round++)
        await commit(async (tx) => {
          for (const step of [1, 2, 3])
            await add(
              tx,
              `${name} ${round} ${step}`,
              { key: String((name + round * step) % 4) },
              (name + step) % 2 ? 'shop' : 'bank',
            );
          await store
            .outbox('shop')
            .apply(tx.handle, { kind: 'cancel', scheduleId: `${name}-${round % 2}` }, tx.id);
          await add(tx, 'due', { due: { afterMs: 0 }, scheduleId: `${name}-${round % 3}` });
        });
    };
    const relayRound = async () => {
      await relay.moveDue(10);
      for (const owner of ['shop', 'bank']) {
        const rows = await store.relay(owner).ready(ALL);
        if (rows.length > 0) await store.relay(owner).remove(rows);
        sent.push(...namesOf(rows).filter((name) => name !== 'due'));
      }
    };
    const state = { isWriting: true };
    const relaying = async () => {
      while (state.isWriting) await relayRound();
      for (let round = 0; round < 4; round++) await relayRound();
    };

    await Promise.all([
      Promise.all([0, 1, 2, 3, 4, 5].map(writer)).finally(() => (state.isWriting = false)),
      relaying(),
    ]);

    expect([sent.length, new Set(sent).size]).toEqual([360, 360]);
  });

  test("a key's next commit waits for a transaction on a user's own Database that has written it", async () => {
    const { db, addInApp, write, ready } = await rig();
    const pool = openMysqlPool(db.url);
    const store = openStore(ownDatabase(pool), { schema: 'warren', clock: new Clock(), idleMs: 0 });
    let later: Promise<unknown> | undefined;

    await inTransaction(pool, async (tx) => {
      await addInApp(tx, 'a-first', 'a', store);
      later = write('a-second');
      await until(() =>
        db.count(
          `information_schema.PROCESSLIST WHERE DB = DATABASE() AND INFO LIKE '%UPDATE \`warren_key%' AND ID <> CONNECTION_ID()`,
        ),
      );
    });

    await later;
    expect(await ready()).toEqual(['a-first', 'a-second']);
  });

  test("a transaction on a user's own Database commits although UUID_SHORT() has carried into its upper bits", async () => {
    const own = ownDatabase((await rig()).db.pool);
    let calls = 0;
    const query: typeof own.query = (sql, values, tx) =>
      own.query(sql.replace('UUID_SHORT()', `(UUID_SHORT() + ${calls})`), values, tx);
    const { transactions } = openStore(
      { ...own, query },
      { schema: 'warren', clock: new Clock(), idleMs: 0 },
    );

    const end = await transactions.run(
      { signal: new AbortController().signal, timeoutMs: 0 },
      async () => (calls = 2 ** 24),
    );

    expect(end.kind).toBe('committed');
  });

  test('nothing waits for a transaction that has rows among those that it reads, moves or deletes', async () => {
    const { store, relay, clock, commit, add, write, leaveOpen, ready } = await rig();
    const sagas = store.sagas('shop', HOUR_MS);
    const saga = (key: string) => ({ name: 'checkout', key });
    const ended = { state: {}, version: 1, timeouts: new Map(), isCompleted: true, endedBy: undefined };
    const fill = (name: string) =>
      [
        async (tx: any) => {
          await add(tx, `b-${name}`, { key: 'b' });
          await add(tx, `due-${name}`, { due: { afterMs: 0 }, scheduleId: name });
          await store.outbox('shop').apply(tx.handle, { kind: 'cancel', scheduleId: 'none' + name }, tx.id);
          await sagas.lockOrAdd(tx.handle, saga(name));
          await sagas.save(tx.handle, saga(name), ended, true);
        },
        { entries: [{ owner: 'shop', identity: [name], pattern: '' }] },
      ] as const;
    await commit(...fill('before'));
    await commit(...fill('locked'));
    const open = await leaveOpen(...fill('open'));
    const reading = await leaveOpen(({ handle }) => sagas.lock(handle, saga('locked')), fill('locked')[1]);
    await commit(...fill('after'));
    await write('a1');
    clock.skip(2 * HOUR_MS);

    expect(await relay.moveDue(10)).toBe(3);
    const rows = await relay.ready(ALL);
    await relay.hold(rows.slice(0, 4));
    await relay.recordRefusals([{ ...rows[0]!, error: 'no', retryInMs: 0 }]);
    await relay.held(ALL, [], 10);
    await relay.remove(rows);
    await relay.unblockEmptyKeys([]);
    const pruned = [
      await store.prune('inbox', 'shop', HOUR_MS, 10),
      await store.prune('sagas', 'shop', HOUR_MS, 10),
    ];

    expect(pruned).toEqual([2, 2]);
    await Promise.all([open.commit(), reading.commit()]);
    expect(await ready()).toEqual(['b-open']);
  });

  test("a limit's slow member gets its post in among busy ones, and the row stays small", async () => {
    const { db, store } = await rig();
    const post = ({ limits }: Pick<typeof store, 'limits'>, member: string, serial: number) =>
      limits.post('psp', { member, serial, note: `"${member} ${serial}"`, keepMs: HOUR_MS });
    const own = ownDatabase(db.pool);
    let serial = 0;
    const query = async (sql: string, values: readonly unknown[]) => {
      const rounds = Array.from({ length: 10 }, () => ++serial);
      for (const round of rounds)
        await Promise.all(['a', 'b', 'c'].map((member) => post(store, member, round)));
      return own.query(sql, values, undefined);
    };

    const { notes } = await post(openOperatorStore({ ...own, query }, 'warren', new Clock()), 'slow', 1);

    expect(notes.map(({ member }) => member).sort()).toEqual(['a', 'b', 'c', 'slow']);
    expect(
      (await store.limits.boards())
        .get('psp')!
        .map(({ note }) => note)
        .sort(),
    ).toEqual([...['a', 'b', 'c'].map((member) => `"${member} ${serial}"`), '"slow 1"']);
    expect(
      (await db.rows('SELECT posts FROM warren_limits'))[0].posts.toString().split('\n').length,
    ).toBeLessThan(20);
  });

  test("a message leaves the app's LAST_INSERT_ID() as it was", async () => {
    const { db, addInApp } = await rig();
    await db.rows('CREATE TABLE orders (id INT AUTO_INCREMENT PRIMARY KEY) AUTO_INCREMENT = 42');

    await inTransaction(db.pool, async (tx) => {
      await tx.query('INSERT INTO orders VALUES ()');
      await addInApp(tx, 'a1', 'a');
      expect((await tx.query('SELECT LAST_INSERT_ID() AS id'))[0]).toEqual([{ id: 42 }]);
    });
  });

  test('a message over max_allowed_packet is refused, and the transaction goes on to store the largest that fits', async () => {
    const { db, store, relay, commit, write } = await rig();
    const [{ packet }] = await db.rows('SELECT @@max_allowed_packet AS packet');
    let room = 0;

    await commit(async ({ handle, id }) => {
      const add = (size: number) =>
        store
          .outbox('shop')
          .apply(handle, { kind: 'add', envelope: '{}', body: Buffer.alloc(size - 2, 0xfe) }, id);
      const error: any = await add(packet).catch((cause: unknown) => cause);
      expect(error).toMatchObject({
        code: 'INVALID_MESSAGE',
        message: expect.stringContaining(`max_allowed_packet of ${packet}`),
      });
      room = Number(/store (\d+)/.exec(error.message)![1]);
      await add(room);
    });
    await write('a1');

    const rows = await relay.ready(ALL);
    expect(rows.map(({ body }) => Buffer.alloc(room - 2, 0xfe).equals(body))).toEqual([true]);
    expect(room / packet).toBeGreaterThan(0.73);
  });

  test("a saga's state over max_allowed_packet fails its step, and is not taken for an outage", async () => {
    const { db, store, run } = await rig();
    const [{ packet }] = await db.rows('SELECT @@max_allowed_packet AS packet');
    const [sagas, id] = [store.sagas('shop', HOUR_MS), { name: 'checkout', key: 'a' }];
    const row = {
      state: 'x'.repeat(packet),
      version: 1,
      timeouts: new Map(),
      isCompleted: false,
      endedBy: undefined,
    };

    const end = await run(({ handle }) =>
      sagas.lockOrAdd(handle, id).then(() => sagas.save(handle, id, row, true)),
    );

    expect(end).toMatchObject({
      kind: 'rolled-back',
      error: { message: expect.stringMatching(/saga "checkout" has \d+ bytes.*max_allowed_packet/) },
    });
  });

  test('a migration that is cut off after any statement is refused, and can be run again', async () => {
    const db = await createDatabase(engine);
    const { schema } = mysqlStoreOn(db.pool, new Clock()).store;
    const statements = migrationStatements('mysql', 'warren');

    for (let reached = 1; reached < statements.length; reached++) {
      for (const statement of statements.slice(0, reached)) await db.rows(statement);
      await expect(schema.requireMigrated()).rejects.toThrow('"warren db sql --dialect mysql"');
    }

    expect(await schema.migrate()).toBe(0);
    await schema.requireMigrated();
    expect(await db.count('warren_key_locks')).toBe(4096);
  });

  test('a recurring job that dies before it has advanced sends nothing, and leaves nothing behind', async () => {
    const { db, store, ready } = await rig();
    const own = ownDatabase(db.pool);
    const dying = (sql: string, values: readonly unknown[]) =>
      /\*\/\s*UPDATE/.test(sql) ? Promise.reject(new Error('died')) : own.query(sql, values, undefined);
    const job = { owner: 'shop', name: 'payouts' };
    const change = (revision: string) => ({
      revision,
      schedule: {} as any,
      key: 'k',
      messages: [message(revision)],
    });

    const { recurring } = openOperatorStore({ ...own, query: dying }, 'warren', new Clock());
    await expect(recurring.advance(job, undefined, change('lost'))).rejects.toThrow('died');
    expect([await ready(), await store.status.counts('shop', true)]).toEqual([[], []]);

    await store.recurring.advance(job, undefined, change('sent'));
    expect([await ready(), await db.count('warren_outbox')]).toEqual([['sent'], 1]);
  });

  test('sessions that would lose or invent messages, and a prefix that is too long, are refused', async () => {
    const { url } = await createDatabase(engine);
    const prepare = (setting: string, at = url) => {
      const pool = openMysqlPool(at).on('connection', (connection) => void connection.query(setting));
      return mysqlStoreOn(pool, new Clock()).store.prepare();
    };

    await expect(prepare('SET autocommit = 0')).rejects.toThrow('autocommit off');
    await expect(prepare('SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED')).rejects.toThrow(
      'READ UNCOMMITTED',
    );
    await expect(prepare("SET completion_type = 'CHAIN'")).rejects.toThrow('completion_type CHAIN');
    await expect(prepare('DO 0', url.replace(/\w+$/, ''))).rejects.toThrow('must name a database');
    const open = (length: number) =>
      openStore(fromMysql2(openMysqlPool(url)), {
        schema: 'a'.repeat(length),
        clock: new Clock(),
        idleMs: 0,
      });
    expect(() => open(50)).toThrow('up to 49 characters');
    expect(await open(49).schema.migrate()).toBe(0);
  });
});
