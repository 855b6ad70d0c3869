import { describe, expect, test } from 'vitest';
import { createDatabase, inTransaction, openMysqlPool } from '../support/database.js';
import { mysqlEngines, mysqlStoreOn } from '../support/mysql-store.js';
import { HOUR_MS, storeRig } from '../support/store-rig.js';

describe.each(mysqlEngines)('savepoints on %s', (engine) => {
  async function rig() {
    const db = await createDatabase(engine);
    await db.rows('CREATE TABLE orders (id INT PRIMARY KEY)');
    const pool = openMysqlPool(db.url, { multipleStatements: true });
    const { store, ready } = await storeRig(async (clock) => mysqlStoreOn(pool, clock));
    const apply = async (tx: unknown, change: any) =>
      (await store.outbox('shop').apply(tx, change, await store.transactions.idOf(tx))).isDone;
    const add = (tx: unknown, envelope: string, more: object = {}) =>
      apply(tx, { kind: 'add', envelope, body: Buffer.from(envelope), ...more });
    return { db, pool, ready, apply, add };
  }

  test.each([
    ['a message', {}],
    ['a message with a key', { key: 'a' }],
    ['a scheduled message', { due: { afterMs: HOUR_MS }, scheduleId: 'a' }],
  ])('%s that has been rolled back keeps no other writer waiting', async (_, more) => {
    const { db, pool, add } = await rig();

    await inTransaction(pool, async (tx) => {
      // Without an earlier write, the server would start the transaction anew.
      await tx.query('INSERT INTO orders VALUES (1)');
      await tx.query('SAVEPOINT a');
      await add(tx, 'undone', more);
      await tx.query('ROLLBACK TO a');
      await inTransaction(pool, async (other) => {
        await other.query('SET innodb_lock_wait_timeout = 1');
        await add(other, 'other', more);
      });
    });

    expect(await db.count('warren_outbox')).toBe(1);
  });

  test('a rollback takes back exactly the messages after its savepoint', async () => {
    const { pool, ready, add } = await rig();
    const steps = [
      ['1', 'SAVEPOINT a', '2', 'SAVEPOINT b', 'no', 'ROLLBACK TO b', '3', 'RELEASE SAVEPOINT a', '4'],
      ['SAVEPOINT c', 'no', 'SAVEPOINT d', 'no', 'RELEASE SAVEPOINT d', 'ROLLBACK TO c'],
      ['no', 'ROLLBACK TO c; RELEASE SAVEPOINT c', '5', 'DO 0; SAVEPOINT e', 'no', 'ROLLBACK TO e', '6'],
    ].flat();

    await inTransaction(pool, async (tx) => {
      for (const step of steps) await (step.includes(' ') ? tx.query(step) : add(tx, step, { key: 'a' }));
      await expect(tx.query('ROLLBACK TO unknown')).rejects.toThrow('does not exist');
    });

    expect(await ready()).toEqual(['1', '2', '3', '4', '5', '6']);
  });

  test('after a savepoint, a message can be cancelled, keeps its bytes, and commits with a procedure', async () => {
    const { db, pool, apply, add } = await rig();
    await db.rows('CREATE PROCEDURE commits() COMMIT');
    const body = Buffer.from('first');

    const whole = inTransaction(pool, async (tx) => {
      await tx.query('SAVEPOINT a');
      await add(tx, 'cancelled', { due: { afterMs: HOUR_MS }, scheduleId: 'a' });
      expect(await apply(tx, { kind: 'cancel', scheduleId: 'a' })).toBe(true);
      await add(tx, 'kept', { body });
      body.write('later');
      await tx.query('CALL commits()');
    });

    await expect(whole).rejects.toThrow('procedure');
    expect(await db.rows('SELECT body FROM warren_outbox')).toEqual([{ body: Buffer.from('first') }]);
  });
});
