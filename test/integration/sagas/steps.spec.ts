import { UseGuards } from '@nestjs/common';
import { defineEvent, Outcome, switchToRabbit } from 'nestjs-warren';
import { Saga, type SagaContext, SagaStart, SagaStep } from 'nestjs-warren/sagas';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { inDialect, ago } from '../../support/database.js';
import { rawClient, until } from '../../support/index.js';
import { bootSagas, byId, Notes, type Order, Paid, Placed } from '../../support/saga-app.js';

const retry = { maxAttempts: 1000, delaysMs: [100] };
const once = { retry: { maxAttempts: 1 } };
type Sum = SagaContext<{ sum: number }>;

@Saga('sum', { retry, orderScope: 'instance' })
class Summing {
  @SagaStart(Placed, byId, { whenRunning: 'ignore', whenCompleted: 'ignore' })
  placed(_: Order, saga: Sum) {
    saga.state = { sum: 0 };
    saga.send(Notes, `started ${saga.key}`);
  }

  @SagaStep(Paid, byId, { whenCompleted: 'ignore' })
  async paid({ amount = 0 }: Order, saga: Sum) {
    const { sum } = saga.state;
    await new Promise(setImmediate);
    saga.state.sum = sum + amount;
    if (amount === 0) saga.complete();
  }
}

test('two instances race on one key, with duplicates and steps before the start, and lose no update', async () => {
  const [one, two, raw] = [await bootSagas([Summing]), await bootSagas([Summing]), await rawClient()];
  const payments = Array.from({ length: 30 }, (_, index) => `payment-${index}`);

  await Promise.all(
    [...payments, ...payments].map((messageId) =>
      one.publisher.emit(Paid, { id: 'a', amount: 1 }, { messageId }),
    ),
  );
  await until(() => one.app.logs.matching('has not started for the key "a"').length > 0);
  await Promise.all([one, two, one].map(({ publisher }) => publisher.emit(Placed, { id: 'a' })));

  await expect.poll(() => one.db.count('warren.inbox')).toBe(33);
  expect(await two.sagas.find('sum', 'a')).toMatchObject({ key: 'a', status: 'running', state: { sum: 30 } });
  expect((await raw.take('notes')).text).toBe('started a');
  await expect
    .poll(() => [...one.ignored, ...two.ignored].map(({ reason }) => reason))
    .toEqual(['running', 'running']);
  await until(async () => (await one.db.count('warren.outbox')) === 0);
  expect([await raw.depth('notes'), await raw.depth('test.saga.sum.poison')]).toEqual([0, 0]);
});

test('an ignored step or start for a completed saga is reported, and after retentionMs a start begins anew', async () => {
  const { publisher, sagas, ignored, app, db } = await bootSagas([Summing]);
  const status = async () => (await sagas.find('sum', 7))?.status;
  await publisher.emit(Placed, { id: 7 });
  await publisher.emit(Paid, { id: 7, amount: 5 });
  await expect.poll(() => sagas.find('sum', 7)).toMatchObject({ state: { sum: 5 } });
  await publisher.emit(Paid, { id: 7 });
  await expect.poll(status).toBe('completed');

  await publisher.emit(Paid, { id: 7, amount: 1 });
  await publisher.emit(Placed, { id: 7 });
  await expect
    .poll(() => ignored)
    .toMatchObject([{ saga: 'sum', key: '7', reason: 'completed' }, { reason: 'completed' }]);
  expect(app.logs.matching('is already completed')).toHaveLength(2);
  expect(await sagas.find('sum', 7)).toMatchObject({ state: { sum: 5 } });

  await db.rows(`UPDATE warren.sagas SET ${ago('completed_at', 8 * 86_400)}`);
  expect(await status()).toBeUndefined();
  await publisher.emit(Placed, { id: 7 });
  await expect.poll(() => sagas.find('sum', 7)).toMatchObject({ status: 'running', state: { sum: 0 } });
});

test('whenRunning, whenCompleted and whenMissing choose what an event out of turn does', async () => {
  const Shipped = defineEvent<Order>('shipped', { exchange: 'shop' });
  @Saga('either', { concurrency: 1 })
  class EitherOrder {
    @SagaStart(Placed, byId, { whenRunning: 'run' })
    @SagaStart(Paid, byId, { whenRunning: 'run' })
    note(_: Order, saga: SagaContext<{ seen?: string[] }>) {
      saga.state.seen = [...(saga.state.seen ?? []), saga.message.routingKey];
      if (saga.state.seen.length === 2) saga.complete();
    }

    @SagaStep(Shipped, byId, { whenMissing: 'ignore', whenCompleted: 'run' })
    shipped(_: Order, saga: SagaContext<{ seen: string[] }>) {
      saga.state.seen.push(`shipped when completed is ${saga.isCompleted}`);
    }
  }
  const { publisher, sagas, ignored } = await bootSagas([EitherOrder]);

  for (const event of [Shipped, Paid, Placed, Shipped]) await publisher.emit(event, { id: 'a' });

  await expect
    .poll(() => sagas.find('either', 'a'))
    .toMatchObject({
      status: 'completed',
      state: { seen: ['paid', 'placed', 'shipped when completed is true'] },
    });
  expect(ignored).toMatchObject([{ reason: 'missing' }]);
});

test("a step's messages leave in order, as they were when it sent them, and its own writes commit with them", async () => {
  @Saga('many')
  class Many {
    @SagaStart(Placed, byId)
    async placed(_: Order, saga: SagaContext<unknown, { query(sql: string): Promise<unknown> }>) {
      const note = { number: 0 };
      for (; note.number < 20; note.number++) saga.send('numbers', note);
      await saga.transaction.query('INSERT INTO written VALUES (1)');
    }
  }
  const [{ publisher, db }, raw] = [await bootSagas([Many]), await rawClient()];
  await raw.declareQueue('numbers');
  await db.rows('CREATE TABLE written (n int)');

  await publisher.emit(Placed, { id: 'a' }, { correlationId: 'request-1' });

  const messages = await raw.takeMany('numbers', 20);
  expect(messages.map((message) => message.json().number)).toEqual([...Array(20).keys()]);
  expect(messages[19]!.properties.correlationId).toBe('request-1');
  expect(await db.count('written')).toBe(1);
});

test.each<[string, (saga: SagaContext<any>) => unknown, string]>([
  ['throws', () => Promise.reject(new Error('no stock')), 'no stock'],
  ['returns an outcome', () => Outcome.poison('no stock'), 'no stock'],
  ['sends a bad payload', (saga) => saga.send(Notes, 5 as never), 'the payload is invalid'],
  [
    'sets a timeout that no method handles',
    (saga) => saga.setTimeout('unpaid', 5),
    "give a method @SagaTimeout('unpaid')",
  ],
  [
    'leaves a state that does not fit',
    (saga) => (saga.state = { sum: 'many' }),
    'the new state of the saga "failing" does not fit its schema: sum',
  ],
  [
    'leaves a state that JSON would lose',
    (saga) => (saga.state = { seen: new Set([1]) }),
    'state.seen is a Set',
  ],
])('a step that %s leaves no row and sends nothing', async (_, act, cause) => {
  @Saga('failing', { ...once, onMalformed: 'ack', state: z.object({ sum: z.number().optional() }) })
  class Failing {
    @SagaStart(Placed, byId)
    placed(_: Order, saga: SagaContext) {
      saga.send(Notes, 'too early');
      return act(saga);
    }
  }
  const [{ publisher, db }, raw] = [await bootSagas([Failing]), await rawClient()];

  await publisher.emit(Placed, { id: 'a' });

  expect((await raw.take('test.saga.failing.poison')).headers['X-Poison-Error']).toContain(cause);
  expect([await db.count('warren.sagas'), await db.count('warren.outbox')]).toEqual([0, 0]);
  expect(await raw.queueExists('notes')).toBe(false);
});

test('a key that is missing, too long or no text parks the event with the cause, and any other is kept exactly', async () => {
  const [{ publisher, sagas }, raw] = [await bootSagas([Summing]), await rawClient()];
  const parked = async (id: unknown) => {
    await publisher.emit(Placed, { id });
    return (await raw.take('test.saga.sum.poison')).headers['X-Poison-Error'];
  };
  const keys = ["'; DROP TABLE sagas --", 'nul\0', '\ud800', '兎'.repeat(85), '\u0001'.repeat(255)];

  expect(await parked(undefined)).toBe("the saga's key is missing");
  expect(await parked('x'.repeat(256))).toContain('256 bytes');
  expect(await parked({ nested: 1 })).toContain('a string or a finite number');
  for (const id of keys) await publisher.emit(Placed, { id });

  await expect
    .poll(async () => new Set((await sagas.list('sum')).map(({ key }) => key)))
    .toEqual(new Set(keys));
});

test('guards apply to steps, and the context refuses use after its step', async () => {
  let kept: SagaContext | undefined;
  @Saga('guarded')
  @UseGuards({ canActivate: (context) => switchToRabbit<Order>(context).payload.id !== 'denied' })
  class Guarded {
    @SagaStart(Placed, byId)
    placed(_: Order, saga: SagaContext) {
      kept = saga;
    }
  }
  const [{ publisher, sagas }, raw] = [await bootSagas([Guarded]), await rawClient()];

  for (const id of ['denied', 'allowed']) await publisher.emit(Placed, { id });

  expect((await raw.take('test.saga.guarded.poison')).headers['X-Poison-Reason']).toBe('denied');
  await expect.poll(() => sagas.list('guarded')).toMatchObject([{ key: 'allowed', state: {} }]);
  expect(() => kept!.send(Notes, 'late')).toThrow('after its step had ended');
});

test('list filters by status and age, and refuses a bad filter', async () => {
  const { publisher, sagas, db } = await bootSagas([Summing]);
  const keys = async (filter = {}) => (await sagas.list('sum', filter)).map(({ key }) => key);
  for (const id of ['new', 'old', 'done']) await publisher.emit(Placed, { id });
  await publisher.emit(Paid, { id: 'done' });
  await expect.poll(() => db.count('warren.inbox')).toBe(4);
  await db.rows(
    `UPDATE warren.sagas SET ${ago('started_at', 7200)} WHERE ${inDialect('key', 'saga_key')} = '"old"'`,
  );

  expect(await keys()).toEqual(['old', 'new', 'done']);
  expect(await keys({ status: 'completed' })).toEqual(['done']);
  expect(await keys({ olderThanMs: 3_600_000 })).toEqual(['old']);
  expect(await keys({ limit: 1 })).toEqual(['old']);
  await expect(keys({ status: 'stuck' })).rejects.toMatchObject({ code: 'CONFIG' });
});
