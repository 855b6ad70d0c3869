import { fromKnex } from 'nestjs-warren/outbox';
import { expect, test } from 'vitest';
import { load } from '../integration/outbox/libraries.js';
import { testDatabase } from '../support/database.js';
import { fail, startOrm } from './orms.js';

test('a savepoint takes its messages back, and its handle ends with the transaction', async () => {
  const { outbox, publisher, results } = await startOrm('Knex');

  const [open] = await outbox.transaction(async (trx) => {
    await trx.transaction((inner: any) => outbox.in(inner).send('mail', 'kept'));
    await trx.transaction(() => publisher.send('mail', 'undone').then(fail)).catch(() => {});
    return [await trx.transaction()];
  });

  await expect(outbox.in(open).send('mail', 'late')).rejects.toThrow('not given an open transaction');
  expect((await results()).mail).toEqual(['kept']);
});

test('a copy with other user parameters opens transactions for the outbox too', async () => {
  const { root, outbox, results } = await startOrm('Knex');

  await root.withUserParams({ tenant: 1 }).transaction((trx: any) => outbox.in(trx).send('mail', 1));

  expect((await results()).mail).toEqual([1]);
});

test.skipIf(process.env.WARREN_LIBRARIES === 'oldest')("works on the driver's own pool", async () => {
  const { pool: connectionPool, engine } = await testDatabase();
  const client = engine === 'postgres' ? 'pg' : 'mysql2';
  const { outbox, publisher, results } = await startOrm('Knex', {
    client,
    connectionPool,
    connection: undefined,
    pool: undefined,
  });

  await outbox.transaction((trx) =>
    Promise.all([trx('orders').insert({ id: 1, state: 'new' }), publisher.send('mail', 1)]),
  );
  const ended = outbox.transaction((trx) => trx.raw('COMMIT'));

  await expect(ended).rejects.toMatchObject({ code: 'TRANSACTION_ENDED' });
  expect(await results()).toEqual({ orders: ['1 new'], mail: [1] });
});

test('refuses a transaction in place of the instance, and a driver that it cannot watch', async () => {
  const { root } = await startOrm('Knex');
  const { knex } = await load('knex');

  await root.transaction(async (trx: any) =>
    expect(() => fromKnex(trx)).toThrow('fromKnex takes a Knex instance'),
  );
  expect(() => fromKnex(knex({ client: 'mysql' }))).toThrow('whose driver is pg, mysql2 or mariadb');
});

test('while Knex is closing, the module does not wait for a connection', async () => {
  const { root, outbox } = await startOrm('Knex');
  await outbox.status();
  const held = await root.transaction();
  const closed = root.destroy();
  await expect.poll(() => root.client.pool.destroyed).toBe(true);

  await expect(outbox.status()).rejects.toThrow('has been destroyed');

  await held.rollback();
  await closed;
});
