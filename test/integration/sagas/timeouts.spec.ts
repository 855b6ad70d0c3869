import { Saga, type SagaContext, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { rawClient, testVhost, until } from '../../support/index.js';
import { bootSagas, byId, Notes, type Order, Paid, Placed } from '../../support/saga-app.js';

const QUEUE = 'test.saga.checkout';

/** An order's `amount` is its timeout. */
@Saga('checkout', { retry: { maxAttempts: 100, delaysMs: [100] }, orderScope: 'instance' })
class Checkout {
  @SagaStart(Placed, byId)
  placed({ amount = 0 }: Order, saga: SagaContext) {
    saga.setTimeout('unpaid', amount);
  }

  @SagaStep(Paid, byId, { whenCompleted: 'ignore' })
  paid(_: Order, saga: SagaContext) {
    saga.send(Notes, `${saga.key} paid`);
    saga.complete();
  }

  @SagaTimeout('unpaid')
  unpaid(saga: SagaContext) {
    saga.send(Notes, `${saga.key} unpaid`);
    saga.complete();
  }
}

test('when a timeout races its step on two instances, exactly one of them ends each saga', async () => {
  const [one, two, raw] = [await bootSagas([Checkout]), await bootSagas([Checkout]), await rawClient()];
  const ids = Array.from({ length: 40 }, (_, index) => `order-${index}`);

  for (const [index, id] of ids.entries()) {
    await one.publisher.emit(Placed, { id, amount: index % 4 === 1 ? 60_000 : 0 });
    await until(() => one.sagas.find('checkout', id));
    if (index % 4 !== 0) await two.publisher.emit(Paid, { id });
  }

  const notes = (await raw.takeMany('notes', ids.length)).map(({ text }) => text);
  expect(new Set(notes.map((note) => note.split(' ')[0]))).toEqual(new Set(ids));
  expect(notes).toEqual(expect.arrayContaining(['order-0 unpaid', 'order-1 paid']));
  await expect.poll(() => one.outbox.status()).toMatchObject({ backlog: 0, scheduled: 0 });
  expect([await raw.depth('notes'), await raw.depth(`${QUEUE}.poison`)]).toEqual([0, 0]);
});

test('the timeout of an earlier saga with the same key does not run', async () => {
  const options = { consumers: { autoStart: false } };
  const [first, raw] = [await bootSagas([Checkout], { outbox: { relay: false } }), await rawClient()];
  await first.publisher.emit(Placed, { id: 'a' });
  await until(() => first.sagas.find('checkout', 'a'));
  await first.app.close();
  const relay = await bootSagas([Checkout], { options });
  const stale = await raw.take(QUEUE);
  await relay.db.rows('DELETE FROM warren.sagas');
  const [one, two] = [await bootSagas([Checkout]), await bootSagas([Checkout])];
  await one.publisher.emit(Placed, { id: 'a', amount: 60_000 });
  await until(() => one.sagas.find('checkout', 'a'));

  await raw.send(QUEUE, stale.content, stale.properties);

  await expect
    .poll(() => [...one.ignored, ...two.ignored])
    .toMatchObject([{ key: 'a', reason: 'stale-timeout' }]);
  expect(await one.sagas.find('checkout', 'a')).toMatchObject({ status: 'running', timeouts: ['unpaid'] });
});

test('setting a timeout again replaces it, clearing cancels it, and a timeout may set itself again', async () => {
  @Saga('reminders')
  class Reminders {
    @SagaStart(Placed, byId)
    placed(_: Order, saga: SagaContext<{ count: number }>) {
      saga.state.count = 0;
      saga.setTimeout('remind', 3_600_000);
      saga.setTimeout('give up', 3_600_000);
    }

    @SagaStep(Paid, byId)
    hurry(_: Order, saga: SagaContext) {
      saga.setTimeout('remind', 0);
      saga.clearTimeout('give up');
    }

    @SagaTimeout('remind')
    remind(saga: SagaContext<{ count: number }>) {
      if (++saga.state.count < 3) saga.setTimeout('remind', 10);
    }

    @SagaTimeout('give up')
    giveUp() {}
  }
  const { publisher, sagas, db } = await bootSagas([Reminders]);
  await publisher.emit(Placed, { id: 'a' });
  await expect.poll(() => db.count('warren.scheduled')).toBe(2);

  await publisher.emit(Paid, { id: 'a' });

  await expect.poll(() => sagas.find('reminders', 'a')).toMatchObject({ state: { count: 3 }, timeouts: [] });
  expect(await db.count('warren.scheduled')).toBe(0);
});

test('a deploy between two steps that renames the class keeps the state and the timeout', async () => {
  const [before, raw] = [await bootSagas([Checkout], { outbox: { relay: false } }), await rawClient()];
  await before.publisher.emit(Placed, { id: 'a' });
  await until(() => before.sagas.find('checkout', 'a'));
  await before.app.close();
  @Saga('checkout', { state: z.object({ currency: z.string().default('USD') }) })
  class RenamedCheckout {
    @SagaStart(Placed, byId)
    started() {}

    @SagaTimeout('unpaid')
    expired(saga: SagaContext<{ currency: string }>) {
      saga.send(Notes, `unpaid in ${saga.state.currency}`);
    }
  }

  await bootSagas([RenamedCheckout]);

  expect((await raw.take('notes')).text).toBe('unpaid in USD');
});

test('timeouts take the republishExchange, for an account that may not use the default exchange', async () => {
  const { url } = await (await testVhost()).addUser({ write: '^(again|shop|test\\..*)$' });
  const options = { url, consumers: { republishExchange: 'again' } };
  const { publisher, sagas } = await bootSagas([Checkout], { options });

  await publisher.emit(Placed, { id: 'a' });

  await expect.poll(() => sagas.find('checkout', 'a')).toMatchObject({ endedBy: { timeout: 'unpaid' } });
});

test('a timeout that is set and run again, as after a failover, sends its messages under the same ids', async () => {
  const [{ publisher, db }, raw] = [await bootSagas([Checkout]), await rawClient()];
  const ids: unknown[] = [];

  for (const messageId of ['first', 'first', 'second']) {
    await publisher.emit(Placed, { id: 'a' }, { messageId });
    ids.push((await raw.take('notes')).properties.messageId);
    for (const table of ['sagas', 'inbox']) await db.rows(`DELETE FROM warren.${table}`);
  }

  expect(ids.map((id) => id === ids[0])).toEqual([true, true, false]);
});
