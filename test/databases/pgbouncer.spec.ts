import knex from 'knex';
import { Publisher } from 'nestjs-warren';
import { defineLimit, fromKnex, fromPg } from 'nestjs-warren/outbox';
import { Saga, type SagaContext, SagaStart, SagaTimeout } from 'nestjs-warren/sagas';
import { expect, onTestFinished, test } from 'vitest';
import { startPgBouncer } from '../../scripts/database/pgbouncer.js';
import { connect, lockWaits, onPostgres, openPool, run, testDatabase } from '../support/database.js';
import { startProxy, until } from '../support/index.js';
import { bootOutbox } from '../support/outbox-app.js';
import { bootSagas, byId, Notes, type Order, Placed } from '../support/saga-app.js';
import { warren } from '../support/warren.js';

const SESSIONS = 4;
const ORDERS = Array.from({ length: 20 }, (_, n) => n);

@Saga('checkout')
class Checkout {
  @SagaStart(Placed, byId)
  placed(_: Order, saga: SagaContext<object>) {
    saga.setTimeout('due', 1);
  }
  @SagaTimeout('due')
  due(saga: SagaContext<object>) {
    saga.send(Notes, saga.key);
    saga.complete();
  }
}

/** The address of the same database behind a PgBouncer of this test's own. */
async function pooled(url: string, settings = {}) {
  const pooler = await startPgBouncer(url, { default_pool_size: String(SESSIONS), ...settings });
  onTestFinished(() => pooler.close());
  return Object.assign(new URL(url), { port: pooler.port }).href;
}

/** What a session keeps after a transaction, and the next client of a pooler would meet. */
const LEFTOVERS = `SELECT name FROM pg_settings WHERE source = 'session' AND name <> 'application_name'
  UNION ALL SELECT name FROM pg_prepared_statements
  UNION ALL SELECT locktype FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()
  UNION ALL SELECT pg_listening_channels()`;

test.runIf(onPostgres).each([
  ['keeps its sessions', {}],
  ['runs DISCARD ALL after each transaction', { server_reset_query_always: '1' }],
])('two instances and the command work behind a PgBouncer that %s', async (_, settings) => {
  const db = await testDatabase();
  const url = await pooled(db.url, settings);
  const command = (...args: string[]) => warren(args, { env: { DATABASE_URL: url } });
  await db.rows('CREATE TABLE ledger (n int CHECK (n >= 0))');
  expect(await command('db', 'migrate')).toMatchObject({ code: 0 });

  const instances = [];
  for (const _ of [1, 2]) {
    const booted = await bootSagas([Checkout], {
      outbox: { database: fromPg(openPool(url)), relay: { pollMs: 50 } },
    });
    const limit = defineLimit('ledger', { concurrency: 2 });
    await booted.consumers.subscribe<string>({ queue: 'notes', inbox: true, limit }, async (key) => {
      for (const _ of [1, 2])
        await booted.app.get(Publisher).send('entries', Number(key), { messageId: key });
    });
    await booted.consumers.subscribe(
      { queue: 'entries', inbox: true, batch: { size: 8, waitMs: 20 }, retry: { maxAttempts: 1 } },
      (ns: any, [ctx]: any) => run(ctx.transaction, 'INSERT INTO ledger SELECT unnest($1::int[])', [ns]),
    );
    instances.push(booted);
  }
  const { outbox, publisher } = instances[0]!;
  const undone = outbox.transaction(async () => {
    await publisher.emit(Placed, { id: '99' });
    throw new Error('undone');
  });
  await expect(undone).rejects.toThrow('undone');
  await publisher.send('entries', -1);
  await Promise.all(
    ORDERS.map((n) =>
      outbox.transaction((tx) => outbox.in(tx).emit(Placed, { id: String(n) }, { key: `${n % 3}` })),
    ),
  );

  const ledger = async () => (await db.rows('SELECT n FROM ledger ORDER BY n')).map(({ n }) => n);
  await expect.poll(ledger).toEqual(ORDERS);
  await expect.poll(() => db.count('warren.outbox')).toBe(0);
  expect(await command('outbox', 'status')).toMatchObject({ code: 0 });
  for (const { app } of instances) await app.close();
  expect([await ledger(), await db.count('warren.sagas')]).toEqual([ORDERS, ORDERS.length]);

  // Open transactions hold all of the pooler's sessions at once.
  const pool = openPool(url);
  for (let session = 0; session < SESSIONS; session++) {
    const client = await connect(pool);
    onTestFinished(() => client.release(true));
    await client.query('BEGIN');
    expect(await run(client, LEFTOVERS)).toEqual([]);
  }
});

// Unlike `fromPg`, Knex sends nothing after a failed COMMIT, so only PgBouncer's own error tells of the loss.
test.runIf(onPostgres)(
  'a commit whose server PgBouncer loses is in doubt, and costs the inbox no attempt',
  async () => {
    const db = await testDatabase();
    await db.rows(`CREATE TABLE ledger (n int);
    CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER wait AFTER INSERT ON ledger INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION wait()`);
    const proxy = await startProxy(db.url);
    const library = knex({ client: 'pg', connection: await pooled(proxy.url), log: { warn: () => {} } });
    onTestFinished(() => library.destroy());
    const { app, outbox, consumers, monitor } = await bootOutbox({
      outbox: { database: fromKnex(library), relay: false },
    });
    const notices: string[] = [];
    monitor.notices$.subscribe(({ type }) => notices.push(type));
    const insert = async (tx: any) => tx.raw('INSERT INTO ledger VALUES (1)');
    await consumers.subscribe({ queue: 'jobs', inbox: true, retry: { maxAttempts: 1 } }, (_, ctx) =>
      insert(ctx.transaction),
    );
    const gate = await connect(db.pool);
    onTestFinished(() => gate.release(true));
    await gate.query('SELECT pg_advisory_lock(1)');

    await app.get(Publisher).send('jobs', 1);
    const failure = outbox.transaction(insert).catch((error) => error.message);
    await until(async () => (await db.count(lockWaits('COMMIT'))) === 2);
    proxy.cut();
    await failure;
    await gate.query('SELECT pg_advisory_unlock(1)');

    expect.soft(await failure).toContain('may or may not have happened');
    await expect
      .poll(() => notices.find((type) => type === 'duplicate' || type === 'poisoned'))
      .toBe('duplicate');
    await expect.poll(() => db.count('ledger')).toBe(2);
  },
);
