import { fromMysql2, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { describe, expect, test } from 'vitest';
import { bootApp } from '../support/boot-app.js';
import { apiClient } from '../support/dashboard.js';
import { createDatabase, openMysqlPool } from '../support/database.js';
import { rawClient, reservePort, until } from '../support/index.js';
import { mysqlEngines } from '../support/mysql-store.js';
import { startWarren, warren } from '../support/warren.js';

const run = (url: string | undefined, ...args: string[]) => warren(args, { env: { DATABASE_URL: url } });

describe.each(mysqlEngines)('the command on %s', (engine) => {
  const boot = async (pool: any, options = {}) => {
    const app = await bootApp({
      imports: [RabbitOutboxModule.forRoot({ database: fromMysql2(pool), ...options })],
    });
    return app.get<Outbox>(Outbox);
  };

  test('warren db prints SQL that can run twice, and migrates', async () => {
    const { url, pool } = await createDatabase(engine);

    const printed = await run(undefined, 'db', 'sql', '--dialect', 'mysql', '--schema', 'printed');
    await openMysqlPool(url, { multipleStatements: true }).query(printed.stdout + printed.stdout);
    const migrated = await run(url.replace('mysql', engine), 'db', 'migrate');

    expect(migrated).toMatchObject({ code: 0, stdout: expect.stringContaining('went from version 0') });
    for (const schema of ['printed', 'warren'])
      expect(await (await boot(pool, { schema, migrate: false })).status()).toMatchObject({ backlog: 0 });
  });

  test('warren outbox shows, retries and discards stuck messages', async () => {
    const { url, pool } = await createDatabase(engine);
    const outbox = await boot(pool);
    await outbox.transaction(async (tx) => {
      for (const queue of ['never', 'later', 'later']) await outbox.in(tx).send(queue, 1, { key: 'é' });
    });
    const stuckId = () => until(async () => (await outbox.status()).stuckMessages[0]?.id);
    const never = await stuckId();

    expect((await run(url, 'outbox', 'status')).stdout).toMatch(/queue "never" +é +\d+ +2 /);
    expect(await run(url, 'outbox', 'discard', never)).toMatchObject({ code: 0 });
    expect(await run(url, 'outbox', 'retry', await stuckId())).toMatchObject({ code: 0 });

    const raw = await rawClient();
    await raw.declareQueue('later');
    await until(async () => (await outbox.status()).backlog === 0);
    expect(await raw.depth('later')).toBe(2);
  });

  test('warren dashboard lists and cancels a scheduled message', async () => {
    const { url, pool } = await createDatabase(engine);
    const outbox = await boot(pool);
    await outbox.transaction((tx) => outbox.in(tx).send('mail', 'réminder', { at: new Date('2999-01-01') }));
    const [{ id, dueAt }] = (await outbox.status()).scheduledMessages as any;
    const env = { RABBITMQ_URL: undefined, DATABASE_URL: url };
    const running = await startWarren(['dashboard', '--database-url', '--allow-writes'], { env });
    const [address, token] = (await running.waitForLine('#token=')).split('/#token=');
    const api = apiClient(address!, { authorization: `Bearer ${token}` });

    const { last } = await api.get('outbox-rows', {
      owner: 'test',
      state: 'scheduled',
      contains: 'réminder',
    });

    expect(dueAt).toBe('2999-01-01T00:00:00.000Z');
    expect(JSON.stringify(last)).toContain(id);
    expect((await api.post('outbox-cancel', { ids: [id] })).last).toMatchObject({ count: 1 });
    expect(await outbox.status()).toMatchObject({ scheduled: 0 });
  });

  test('a URL that asks for TLS never connects without it', async () => {
    const { url, rows } = await createDatabase(engine);
    const migrate = (query: string) => run(`${url}?${query}`, 'db', 'migrate');

    // MySQL has signed its own certificate, and MariaDB has none.
    for (const query of ['ssl-mode=VERIFY_IDENTITY', 'sslmode=verify-ca', 'sslaccept=strict', 'ssl=true'])
      expect(await migrate(query)).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(/certificate|secure/),
      });
    for (const query of ['ssl-mode=REQURED', 'useSSL=true', 'ssl-ca=missing.pem'])
      expect(await migrate(query)).toMatchObject({ code: 2, stderr: expect.stringContaining('ssl-ca') });
    expect(await rows('SHOW TABLES')).toEqual([]);
    expect(await migrate('ssl-mode=REQUIRED')).toMatchObject({ code: engine === 'mysql' ? 0 : 1 });
    expect(await migrate('ssl-mode=DISABLED')).toMatchObject({ code: 0 });
  });

  test('it says when the database is not named, is down or has no tables', async () => {
    const { url } = await createDatabase(engine);
    const down = `mysql://user:secret@127.0.0.1:${await reservePort()}`;
    const failure = (code: number, text: RegExp) => ({ code, stderr: expect.stringMatching(text) });

    expect(await run(down, 'outbox', 'status')).toMatchObject(failure(2, /host:port\/name/));
    expect(await run(`${down.replace('secret', '100%')}/none`, 'outbox', 'status')).toMatchObject(
      failure(2, /percent-encoded/),
    );
    expect(await run(`${down}/none`, 'outbox', 'status')).toMatchObject(
      failure(1, /ECONNREFUSED [\d.:]+\n$/),
    );
    expect(await run(url, 'outbox', 'status')).toMatchObject(failure(1, /"warren db migrate"/));
  });
});
