import { Saga, type SagaContext, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import type { PoolClient } from 'pg';
import { expect, test } from 'vitest';
import { fromPool, inDialect, openPool, testDatabase } from '../../support/database.js';
import { rawClient, until } from '../../support/index.js';
import { bootSagas, byId, type Order, Paid, Placed } from '../../support/saga-app.js';

const range = (length: number) => [...Array(length).keys()];

@Saga('ledger')
class Ledger {
  @SagaStart(Placed, byId)
  placed(_: Order, saga: SagaContext<{ amounts: number[] }>) {
    saga.state.amounts = [];
  }

  @SagaStep(Paid, byId)
  async paid({ amount = 0 }: Order, saga: SagaContext<{ amounts: number[] }>) {
    saga.state.amounts.push(amount);
  }
}

test.each([1, 2])("each saga's events run in the order of the queue, on %i instances", async (count) => {
  const instances = [];
  for (const _ of range(count)) instances.push(await bootSagas([Ledger]));
  const { publisher, sagas, db, app } = instances[0]!;

  await Promise.all(
    range(20).flatMap((id) => [
      publisher.emit(Placed, { id }),
      ...range(4).map((amount) => publisher.emit(Paid, { id, amount })),
    ]),
  );

  await expect.poll(() => db.count('warren.inbox')).toBe(100);
  expect((await sagas.list('ledger')).map(({ state }) => state)).toEqual(
    range(20).map(() => ({ amounts: range(4) })),
  );
  expect(app.logs.matching('has not started')).toEqual([]);
});

test('payments that were queued before their timeouts fell due win, when the consumer was away', async () => {
  @Saga('checkout', { retry: { delaysMs: [100] } })
  class Checkout {
    @SagaStart(Placed, byId)
    placed(_: Order, saga: SagaContext) {
      saga.setTimeout('unpaid', 0);
    }

    @SagaStep(Paid, byId)
    paid(_: Order, saga: SagaContext) {
      if (saga.message.attempt === 1) throw new Error('the timeout must not pass this payment meanwhile');
      saga.complete();
    }

    @SagaTimeout('unpaid')
    unpaid(saga: SagaContext) {
      saga.complete();
    }
  }
  const [first, raw] = [await bootSagas([Checkout], { outbox: { relay: false } }), await rawClient()];
  const { publisher, sagas, db, consumers, ignored } = first;
  for (const id of range(5)) await publisher.emit(Placed, { id });
  await until(async () => (await db.count('warren.scheduled')) === 5);
  await consumers.pause('test.saga.checkout');
  for (const id of range(5)) await publisher.emit(Paid, { id });
  await bootSagas([]);
  await until(async () => (await raw.depth('test.saga.checkout')) === 10);

  await consumers.resume('test.saga.checkout');

  await expect.poll(() => ignored.map(({ reason }) => reason)).toEqual(range(5).map(() => 'stale-timeout'));
  expect((await sagas.list('checkout')).map(({ endedBy }) => endedBy?.kind)).toEqual(
    range(5).map(() => 'step'),
  );
});

test.each(['queue', 'instance'])(
  'at SERIALIZABLE, 100 events for one saga all take effect on two instances, in %s order',
  async (scope) => {
    const { url } = await testDatabase();
    const pool = openPool(url, { isSerializable: true });
    const consumers = scope === 'instance' ? { orderScope: 'instance' as const } : {};
    @Saga('ledger', { retry: { maxAttempts: 1 }, ...consumers })
    class Strict extends Ledger {}
    const setup = { outbox: { database: fromPool(pool) } };
    const [{ publisher, sagas }] = [await bootSagas([Strict], setup), await bootSagas([Strict], setup)];
    const amounts = async () => (await sagas.find<{ amounts: number[] }>('ledger', 'a'))?.state.amounts;
    await publisher.emit(Placed, { id: 'a' });
    await until(amounts);

    await Promise.all(range(100).map((amount) => publisher.emit(Paid, { id: 'a', amount })));

    await expect.poll(amounts).toHaveLength(100);
    const handled = (await amounts())!;
    expect(scope === 'instance' ? handled.toSorted((a, b) => a - b) : handled).toEqual(range(100));
  },
);

test('a step that loses its database session keeps its place, and spends no attempt', async () => {
  const killed = new Set<number>();
  @Saga('ledger', { retry: { maxAttempts: 1 } })
  class Interrupted extends Ledger {
    @SagaStep(Paid, byId)
    override async paid(order: Order, saga: SagaContext<{ amounts: number[] }, PoolClient>) {
      await super.paid(order, saga);
      if (order.amount !== 1 || killed.has(order.id)) return;
      killed.add(order.id);
      await saga.transaction.query(
        inDialect('SELECT pg_terminate_backend(pg_backend_pid())', 'KILL connection_id()'),
      );
    }
  }
  const { publisher, sagas } = await bootSagas([Interrupted]);

  await publisher.emit(Placed, { id: 1 });
  await Promise.all(range(4).map((amount) => publisher.emit(Paid, { id: 1, amount })));

  await expect.poll(() => sagas.find('ledger', 1)).toMatchObject({ state: { amounts: range(4) } });
  expect(killed.size).toBe(1);
});
