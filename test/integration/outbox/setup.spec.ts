import { Injectable } from '@nestjs/common';
import { defineQueue, RabbitModule } from 'nestjs-warren';
import {
  fromDrizzle,
  fromKnex,
  fromKysely,
  fromMikroOrm,
  fromPg,
  fromPGlite,
  fromPrisma,
  fromSequelize,
  fromTypeOrm,
  InjectOutbox,
  type Outbox,
  RabbitOutboxModule,
} from 'nestjs-warren/outbox';
import pg from 'pg';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { inTransaction, openPool, testDatabase } from '../../support/database.js';
import { bootApp, createVhost, rawClient, reservePort, until } from '../../support/index.js';
import { boot } from '../../support/memory-app.js';
import { bootOutbox } from '../../support/outbox-app.js';

const Jobs = defineQueue('jobs', { payload: z.number() });
const bootWith = (outbox: object, options?: object) =>
  boot({ imports: [RabbitOutboxModule.forRoot(outbox as never)], options });

test.each(['read committed', 'serializable'])(
  'instances that boot together migrate once, in %s',
  async (level) => {
    const db = await testDatabase();
    const pool = openPool(db.url, {
      options: `-c default_transaction_isolation=${level.replace(' ', '\\ ')}`,
    });

    await Promise.all(
      [1, 2, 3, 4].map(() => bootWith({ database: fromPg(pool), schema: 'order', relay: false })),
    );

    expect(await db.count('"order".migrations WHERE version = 1')).toBe(1);
  },
);

test('without migrate, boot names the command for an old schema and accepts a newer one', async () => {
  const db = await testDatabase();
  const database = fromPg(db.pool);

  await expect(bootWith({ database, migrate: false, schema: 'mq' })).rejects.toThrow(
    '"warren db sql --schema mq"',
  );
  await bootWith({ database });
  await db.pool.query('INSERT INTO warren.migrations VALUES (999); ALTER TABLE warren.outbox ADD later int');

  const { commit } = await bootOutbox({ outbox: { migrate: 'false' as never, owner: 'newer' } });
  await commit((writer) => writer.send(Jobs, 1, { key: 'a' }));
  await until(async () => (await (await rawClient()).depth('jobs')) === 1);
});

test('boot says what is wrong with the options or the database', async () => {
  const database = fromPg(openPool(`postgres://user:secret@127.0.0.1:${await reservePort()}/none`));
  const failure = (...given: Parameters<typeof bootWith>) =>
    bootWith(...given).then(
      () => '',
      (error: Error) => error.message,
    );

  expect(await failure({})).toContain('database is missing');
  expect(await failure({ database: {} })).toContain('database must be what an adapter');
  expect(await failure({ database, schema: 'a"; DROP', relay: { pollMs: 0 }, retention: 1 })).toMatch(
    /schema must be a name[^]*relay.pollMs must[^]*did you mean retentionMs/,
  );
  expect(await failure({ database }, { serviceName: undefined })).toContain('set owner, or serviceName');
  expect(await failure({ database, connection: 'other' })).toContain('there is no connection "other"');
  expect(await failure({ database })).toMatch(
    /^The outbox cannot read its database: connect ECONNREFUSED [\d.:]+$/,
  );
  for (const adapter of [
    fromPg,
    fromTypeOrm,
    fromPrisma,
    fromDrizzle,
    fromKysely,
    fromKnex,
    fromSequelize,
    fromMikroOrm,
    fromPGlite,
  ])
    expect(() => (adapter as (client: unknown) => unknown)(undefined)).toThrow(`${adapter.name} takes`);
  const prisma6 = {
    $queryRawUnsafe() {},
    $transaction() {},
    _activeProvider: 'mysql',
    _clientVersion: '6.19.3',
  };
  expect(() => fromPrisma(prisma6 as never)).toThrow(
    'takes Prisma 7 on MySQL and MariaDB, and this is 6.19.3',
  );
  expect(() => fromPg(new pg.Client() as never)).toThrow('takes a Pool');
});

test('a bad message or option is refused, and leaves the transaction usable', async () => {
  const { commit, db, outbox } = await bootOutbox({ outbox: { relay: false } });
  const refusals: [unknown, object, string][] = [
    ['one', {}, 'Not sent to queue "jobs"'],
    [1, { at: new Date(NaN) }, 'options.at must be a valid Date'],
    [1, { at: '2030-01-01' }, 'options.at must be a valid Date'],
    [1, { at: null }, 'options.at must be a valid Date'],
    [1, { scheduleId: 'a' }, 'options.scheduleId needs at'],
    [1, { key: 'k'.repeat(256) }, 'options.key must be'],
    [1, { key: {} }, 'options.key must be'],
    [1, { delayMs: 5 }, 'give at'],
    [1, { kye: 'a' }, 'options.kye is not an option'],
  ];

  await commit(async (writer) => {
    for (const [payload, options, message] of refusals) {
      const refusal = {
        code: 'INVALID_MESSAGE',
        maybeDelivered: false,
        message: expect.stringContaining(message),
      };
      await expect(writer.send(Jobs, payload as number, options)).rejects.toMatchObject(refusal);
    }
    await expect(writer.cancel('')).rejects.toThrow('The scheduleId must be');
    await writer.send(Jobs, 1, { key: '\0'.repeat(255), scheduleId: '\0'.repeat(255), at: new Date() });
  });

  expect([await db.count('warren.outbox'), await db.count('warren.scheduled')]).toEqual([0, 1]);
  await expect(outbox.in(undefined).send(Jobs, 1)).rejects.toThrow('not given an open transaction');
  await expect(outbox.discard('1 OR true')).rejects.toThrow('must be the id of a row');
  await expect(outbox.retry('abc')).rejects.toThrow(/^The argument of outbox\.retry\(\) must be the id/);
});

test('with a pg that does not know its status, the server refuses a client outside a transaction', async () => {
  const { outbox, db } = await bootOutbox({ outbox: { relay: false } });
  const client = await db.pool.connect();
  Object.assign(client, { getTransactionStatus: undefined });

  await expect(outbox.in(client).send(Jobs, 1)).rejects.toThrow('The transaction failed or ended before');
  await client.query('BEGIN');
  await outbox.in(client).send(Jobs, 2);
  await client.query('COMMIT').finally(() => client.release());

  expect(await db.count('warren.outbox')).toBe(1);
});

test('a named connection has an outbox and an owner of its own', async () => {
  const [{ pool }, vhost] = [await testDatabase(), await createVhost()];
  @Injectable()
  class Exporter {
    constructor(@InjectOutbox('partner') readonly outbox: Outbox) {}
  }
  class Options {
    createOutboxOptions = () => ({ database: fromPg(pool) });
  }
  const app = await bootApp({
    imports: [
      RabbitOutboxModule.forRootAsync({ connection: 'partner', useClass: Options }),
      RabbitOutboxModule.forRootAsync({ useFactory: () => ({ database: fromPg(pool) }) }),
      RabbitModule.forRootAsync({
        connection: 'partner',
        useFactory: async () => ({ url: vhost.url, serviceName: 'test' }),
      }),
    ],
    providers: [Exporter],
  });
  const { outbox } = app.get(Exporter);

  await inTransaction(pool, (tx) => outbox.in(tx).send(Jobs, 1));

  await expect.poll(() => outbox.status()).toMatchObject({ owner: 'test:partner', backlog: 0 });
  expect(await (await rawClient(vhost.url)).depth('jobs')).toBe(1);
  expect(await (await rawClient()).queueExists('jobs')).toBe(false);
});
