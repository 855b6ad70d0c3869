import { Publisher } from 'nestjs-warren';
import { type Database, fromPg, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { expect, onTestFinished, test } from 'vitest';
import { queryOnce, ReplicatedDatabase } from '../../../scripts/database/index.js';
import {
  fromPool,
  inDialect,
  onPostgres,
  openPool,
  run,
  testDatabase,
  testEngine,
} from '../../support/database.js';
import { rawClient, until } from '../../support/index.js';
import { boot } from '../../support/memory-app.js';
import { bootOutbox } from '../../support/outbox-app.js';

const range = (from: number, to: number) => Array.from({ length: to - from }, (_, n) => from + n);

test('what a failover to a lagging replica undoes is handled again, once and in order, even by an instance that pauses', async () => {
  const db = await ReplicatedDatabase.start({
    engine: testEngine,
    settings: inDialect({ fsync: 'off' }, { 'innodb-flush-log-at-trx-commit': '2', 'sync-binlog': '0' }),
  });
  onTestFinished(() => db.close());
  await queryOnce(db.url, 'CREATE TABLE ledger (queue text, n int, place serial)');
  const ledger = async (queue: string) =>
    (
      await queryOnce<{ n: number }>(db.url, `SELECT n FROM ledger WHERE queue = '${queue}' ORDER BY place`)
    ).map(({ n }) => n);
  const queues = {
    plain: {},
    ordered: { orderBy: () => 1 },
    paused: { orderBy: () => 1 },
    batched: { batch: { size: 7, waitMs: 20 } },
  };
  const apps = [];
  for (const _ of [1, 2]) {
    const booted = await bootOutbox({ outbox: { database: fromPool(openPool(db.url)) } });
    for (const [queue, options] of Object.entries(queues)) {
      await booted.consumers.subscribe<number>({ queue, name: queue, inbox: true, ...options }, (n, ctx) =>
        run(
          [ctx].flat()[0]!.transaction,
          `INSERT INTO ledger (queue, n) VALUES ${[n]
            .flat()
            .map((it) => `('${queue}', ${it})`)
            .join()}`,
        ),
      );
    }
    apps.push(booted);
  }
  const { app, consumers } = apps[0]!;
  const send = (from: number, to: number) =>
    Promise.all(
      Object.keys(queues).flatMap((queue) => range(from, to).map((n) => app.get(Publisher).send(queue, n))),
    );
  const handled = async (count: number) => {
    for (const queue of Object.keys(queues))
      await expect.poll(() => ledger(queue), { interval: 200 }).toHaveLength(count);
  };

  await send(0, 10);
  await handled(10);
  await db.lag();
  await send(10, 30);
  await handled(30);
  await consumers.pause('paused');
  await db.failOver({ oldSessions: 'closed' });
  await send(30, 40);

  await handled(40);
  const sorted = async (queue: string) => (await ledger(queue)).sort((a, b) => a - b);
  expect([
    await ledger('ordered'),
    await sorted('plain'),
    await sorted('paused'),
    await sorted('batched'),
  ]).toEqual([1, 2, 3, 4].map(() => range(0, 40)));
  expect(app.logs.lines('warn').join()).toContain('has lost the effects of');
  const raw = await rawClient();
  expect(await Promise.all(Object.keys(queues).map((queue) => raw.depth(queue)))).toEqual([0, 0, 0, 0]);
});

/** An app that has handled the message 1. `startOf` gives the time at which the server that answers a statement started. */
async function bootBefore(startOf: (sql: string) => number | Promise<number>) {
  const db = await testDatabase();
  const adapter = fromPg(db.pool);
  const database: Database<any> = {
    ...adapter,
    async query(sql, values, tx) {
      const start = 'pg_postmaster_start_time()';
      const text = sql.includes(start) ? sql.replace(start, `to_timestamp(${await startOf(sql)})`) : sql;
      return adapter.query(text, values, tx);
    },
  };
  const booted = await boot({ imports: [RabbitOutboxModule.forRoot({ database })] }, { delays: 'real' });
  const handled: number[] = [];
  await booted.consumers.subscribe<number>({ queue: 'jobs', inbox: true }, (n) => void handled.push(n));
  await booted.publisher.send('jobs', 1);
  await booted.broker.idle();
  return { ...booted, handled, loseRecords: () => db.rows('DELETE FROM warren.inbox') };
}

test.runIf(onPostgres)(
  'a session that is still on the former primary cannot vouch for what the new one has',
  async () => {
    let [server, searches] = [1, 0];
    const { publisher, handled, loseRecords } = await bootBefore(async (sql) => {
      if (!sql.includes('AS wanted')) return server;
      if (++searches === 1) return 1;
      if (searches === 2) await loseRecords();
      return server;
    });

    server = 2;
    await publisher.send('jobs', 2);

    await expect.poll(() => handled.toSorted((a, b) => a - b)).toEqual([1, 1, 2]);
  },
);

test.runIf(onPostgres)(
  'an instance that cannot put undone messages back before it stops says so',
  async () => {
    let server = 1;
    const { app, broker, loseRecords } = await bootBefore(() => server);
    await broker.disconnect();
    await loseRecords();

    server = 2;
    await app.close();

    await until(() => app.logs.matching('could not be put back').length);
    expect(app.logs.lines('error').join()).toContain('1 messages of queue "jobs"');
  },
);
