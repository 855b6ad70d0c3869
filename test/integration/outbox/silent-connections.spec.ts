import { setImmediate } from 'node:timers/promises';
import { type Database, withCls } from 'nestjs-warren/outbox';
import { expect, onTestFinished, test } from 'vitest';
import { TcpProxy } from '../../../scripts/broker/tcp-proxy.js';
import type { Engine } from '../../../scripts/database/index.js';
import { createDatabase } from '../../support/database.js';
import { until } from '../../support/index.js';
import { TestClock } from '../../support/test-clock.js';
import { transactionHost } from './context-contract.js';
import { adaptersUnderTest, type Library } from './libraries.js';
import { Jobs, startApp } from './library-rig.js';

const DAY_MS = 86_400_000;

/** For a statement that waits for a lock on nothing. */
const POSTGRES = {
  lock: 'SELECT pg_advisory_lock(1)',
  wait: 'SELECT 1::text FROM pg_advisory_xact_lock(1)',
  unlock: 'SELECT pg_advisory_unlock(1)',
  sleep: 'SELECT pg_sleep(5.5)',
  sessions: 'pg_stat_activity',
  isWaiting: "datname = current_database() AND wait_event = 'advisory'",
};
const MYSQL = {
  lock: 'DO GET_LOCK(DATABASE(), 0)',
  wait: 'SELECT GET_LOCK(DATABASE(), 600) AS got',
  unlock: 'DO RELEASE_LOCK(DATABASE())',
  sleep: 'DO SLEEP(5.5)',
  sessions: 'information_schema.PROCESSLIST',
  isWaiting: "db = DATABASE() AND state = 'User lock'",
};

type Open = (url: string) => Promise<Library>;
type Scene = Awaited<ReturnType<typeof setUp>>;

async function setUp(open: Open, engine: Engine, { usesOption }: { usesOption: boolean }) {
  const db = await createDatabase(engine);
  await db.rows('CREATE TABLE effects (what text)');
  // The server ends an abandoned transaction in real time, and the module keeps a limit that is below its own.
  // On MySQL the module ends the session itself.
  if (engine === 'postgres')
    await db.rows(
      `ALTER DATABASE ${db.url.split('/').at(-1)} SET idle_in_transaction_session_timeout = '${usesOption ? 0 : 3}s'`,
    );
  const proxy = await TcpProxy.start(db.url);
  const library = await open(proxy.url);
  onTestFinished(() => library.close().then(() => {}));
  // The app may still hold a half-open connection of its own, for which the pool would wait.
  onTestFinished(() => proxy.close());
  const txHost = await transactionHost(library);
  const adapter = usesOption
    ? library.adapter({ transaction: (work) => txHost.withTransaction(() => work(txHost.tx)) })
    : withCls(library.adapter(), txHost);
  /** The statements that the module has run outside a transaction, and how many of them are unanswered. */
  const own = { statements: [] as string[], unanswered: 0 };
  const database: Database<any> = {
    ...adapter,
    query(sql, values, tx) {
      if (tx !== undefined) return adapter.query(sql, values, tx);
      own.statements.push(sql);
      own.unanswered++;
      return adapter.query(sql, values).finally(() => own.unanswered--);
    },
  };
  const clock = new TestClock(0);
  const app = await startApp(database, 'real', clock);
  const effect = (tx: unknown, what: string) => library.run(tx, `INSERT INTO effects VALUES ('${what}')`);
  const effects = async () => (await db.rows('SELECT what FROM effects')).map(({ what }) => what);
  return { ...app, db, library, proxy, clock, own, effect, effects };
}

/** Plays a scene on every adapter, side by side, and gives the effects of each. */
async function onEveryAdapter(usesOption: boolean, play: (scene: Scene) => Promise<unknown>) {
  const scenes: [string, Scene][] = [];
  for (const [name, open, engine] of adaptersUnderTest)
    scenes.push([name, await setUp(open, engine, { usesOption })]);
  const results = scenes.map(async ([name, scene]) => {
    await play(scene);
    // With no effect, the comparison names the adapter.
    const hasEffect = until(async () => (await scene.effects()).length, 60_000).catch(() => {});
    await scene.clock.hurry(usesOption ? 0 : 20, hasEffect);
    return [name, await scene.effects()];
  });
  return Object.fromEntries(await Promise.all(results));
}

const ONE_ATTEMPT = Object.fromEntries(adaptersUnderTest.map(([name]) => [name, ['attempt 1']]));

test('every adapter gives idle connections up that have gone half-open, without spending an attempt', async () => {
  const effects = await onEveryAdapter(false, async ({ handle, publisher, proxy, effect }) => {
    await handle((tx, { attempt }) => effect(tx, `attempt ${attempt}`), DAY_MS);
    proxy.leaveHalfOpen();
    await publisher.send(Jobs, 1);
  });

  expect(effects).toEqual(ONE_ATTEMPT);
});

test("every adapter gives a handler's connection up that has gone half-open, without spending an attempt", async () => {
  const effects = await onEveryAdapter(false, async ({ handle, publisher, proxy, effect }) => {
    let runs = 0;
    await handle(async (tx, { attempt }) => {
      if (++runs === 1) proxy.leaveHalfOpen();
      await effect(tx, `attempt ${attempt}`);
    }, DAY_MS);
    await publisher.send(Jobs, 1);
  });

  expect(effects).toEqual(ONE_ATTEMPT);
});

test('every adapter waits for a statement that is only slow', async () => {
  const effects = await onEveryAdapter(
    true,
    async ({ handle, publisher, library, effect, db, clock, own }) => {
      const sql = db.engine === 'postgres' ? POSTGRES : MYSQL;
      const blocker = await (db.engine === 'postgres' ? db.pool.connect() : db.pool.getConnection());
      onTestFinished(() => blocker.release(true));
      await blocker.query(sql.lock);
      let runs = 0;
      await handle(async (tx, { attempt }) => {
        if (++runs === 1) await library.run(tx, sql.wait);
        await effect(tx, `attempt ${attempt}${runs > 1 ? ', run again' : ''}`);
      }, DAY_MS);
      await publisher.send(Jobs, 1);
      await until(() => db.count(`${sql.sessions} WHERE ${sql.isWaiting}`));
      const answered = async () => {
        await setImmediate();
        await until(() => own.unanswered === 0);
      };

      // Prisma would end a transaction that is opened without options after five real seconds.
      await Promise.all([clock.advance(16_000, answered), blocker.query(sql.sleep)]);

      expect(own.statements.filter((text) => text.includes(sql.sessions)).length).toBeGreaterThan(2);
      await blocker.query(sql.unlock);
    },
  );

  expect(effects).toEqual(ONE_ATTEMPT);
});
