import { Saga, type SagaContext, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import { expect, test } from 'vitest';
import { fromPool, lockWaits, onPostgres, openPool, testDatabase } from '../../support/database.js';
import { until } from '../../support/index.js';
import { bootSagas, byId, type Order, Paid, Placed } from '../../support/saga-app.js';

const TEXT_TYPE = 25;

function checkout(paid: () => unknown = () => {}) {
  @Saga('checkout')
  class Checkout {
    @SagaStart(Placed, byId)
    placed(_: Order, saga: SagaContext) {
      saga.setTimeout('unpaid', 60_000);
    }

    @SagaStep(Paid, byId)
    async paid(_: Order, saga: SagaContext) {
      await paid();
      saga.state = { isPaid: true };
      saga.setTimeout('unpaid', 120_000);
    }

    @SagaTimeout('unpaid')
    unpaid() {}
  }
  return Checkout;
}

test('abort on another instance waits for a running step, and cancels the timeout that the step sets', async () => {
  let finish: (() => void) | undefined;
  const one = await bootSagas([checkout(() => new Promise<void>((resolve) => (finish = resolve)))]);
  const { sagas, db } = await bootSagas([]);
  for (const event of [Placed, Paid]) await one.publisher.emit(event, { id: 'a' });
  await until(() => finish);

  const aborting = sagas.abort('checkout', 'a', { reason: 'fraud' });
  await until(() => db.count(lockWaits('warren_sagas')));
  finish!();

  expect(await aborting).toBe(true);
  expect(await sagas.find('checkout', 'a')).toMatchObject({
    state: { isPaid: true },
    endedBy: { kind: 'abort', reason: 'fraud' },
    timeouts: [],
  });
  expect(await db.count('warren.scheduled')).toBe(0);
});

test.runIf(onPostgres)("the app's type parsers do not touch a saga's row", async () => {
  const getTypeParser = (type: number) => (value: string) => (type === TEXT_TYPE ? value : { parsed: value });
  const pool = openPool((await testDatabase()).url, { types: { getTypeParser } as never });
  const { publisher, sagas } = await bootSagas([checkout()], { outbox: { database: fromPool(pool) } });

  for (const event of [Placed, Paid]) await publisher.emit(event, { id: 'a' });

  await expect.poll(() => sagas.list('checkout')).toMatchObject([{ state: { isPaid: true }, version: 1 }]);
  const { status, dueAt, updatedAt } = (await sagas.find('checkout', 'a'))!;
  expect([status, Date.parse(dueAt.unpaid!) - Date.parse(updatedAt)]).toEqual(['running', 120_000]);
});

test('each method of Sagas rejects with DATABASE when its statement fails', async () => {
  const { sagas, db } = await bootSagas([checkout()]);
  await db.rows('ALTER TABLE warren.sagas RENAME TO gone');

  for (const method of ['find', 'abort', 'delete'] as const)
    await expect(sagas[method]('checkout', 'a')).rejects.toMatchObject({ code: 'DATABASE' });
  await expect(sagas.list('checkout')).rejects.toMatchObject({ code: 'DATABASE' });
});

test('a read inside a transaction needs no second connection, and sees what that transaction has changed', async () => {
  const database = fromPool(openPool((await testDatabase()).url, { max: 1 }));
  const { sagas, outbox, publisher } = await bootSagas([checkout()], { outbox: { database } });
  await publisher.emit(Placed, { id: 'a' });
  await until(() => sagas.find('checkout', 'a'));

  const read = async () => {
    await sagas.abort('checkout', 'a');
    return [await sagas.find('checkout', 'a'), ...(await sagas.list('checkout'))];
  };

  expect(await outbox.transaction(read, { timeoutMs: 10_000 })).toMatchObject([
    { status: 'completed' },
    { status: 'completed' },
  ]);
});
