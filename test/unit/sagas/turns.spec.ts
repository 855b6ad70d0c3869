import { defineEvent } from 'nestjs-warren';
import {
  Saga,
  type SagaContext,
  type SagaOptions,
  SagaStart,
  SagaStep,
  SagaTimeout,
} from 'nestjs-warren/sagas';
import { describe, expect, test } from 'vitest';
import { payloads } from '../../support/memory-app.js';
import { memorySagas } from '../../support/memory-sagas.js';
import { byId, Notes, type Order, Paid, Placed } from '../../support/saga-app.js';

const start = memorySagas();
const [MINUTE_MS, HOUR_MS] = [60_000, 3_600_000];
const Reopened = defineEvent<Order>('reopened', { exchange: 'shop' });
const Disputed = defineEvent<Order>('disputed', { exchange: 'shop' });

function checkout(options: SagaOptions = {}) {
  @Saga('checkout', options)
  class Checkout {
    @SagaStart(Placed, byId)
    @SagaStart(Reopened, byId, { whenCompleted: 'restart', whenRunning: 'ignore' })
    placed(_: Order, saga: SagaContext<{ starts?: number }>) {
      saga.state.starts = (saga.state.starts ?? 0) + 1;
      saga.setTimeout('unpaid', 30 * MINUTE_MS);
    }

    @SagaStep(Paid, byId)
    paid(_: Order, saga: SagaContext) {
      saga.send(Notes, `${saga.key} paid`);
      saga.complete();
    }

    @SagaStep(Disputed, byId, { whenCompleted: 'run' })
    async disputed() {}

    @SagaTimeout('unpaid')
    unpaid(saga: SagaContext) {
      saga.send(Notes, `${saga.key} unpaid`);
      saga.complete();
    }
  }
  return Checkout;
}

describe('an event out of turn', () => {
  test('is parked with its cause when it is a second start, or comes after the end', async () => {
    const { broker } = await start(checkout());

    for (const event of [Placed, Placed]) await broker.deliver(event, { id: 'a' });
    await broker.advance(HOUR_MS);
    for (const event of [Paid, Placed]) await broker.deliver(event, { id: 'a' });

    expect(broker.poisoned().map(({ error }) => error.split(';')[0])).toEqual([
      'the saga "checkout" is already running for the key "a", so "placed" was not handled',
      'the saga "checkout" is already completed for the key "a", so "paid" was not handled',
      'the saga "checkout" is already completed for the key "a", so "placed" was not handled',
    ]);
  });

  test('is not a duplicate of one that was handled, which is acked', async () => {
    const { broker } = await start(checkout());

    for (const event of [Placed, Placed, Paid, Paid])
      await broker.deliver(event, { id: 'a' }, { messageId: event.name });

    expect([broker.poisoned(), payloads(broker.published(Notes))]).toEqual([[], ['a paid']]);
  });

  test("begins a completed key anew with 'restart', and is acked with 'ignore'", async () => {
    const { broker, sagas, app } = await start(checkout());
    for (const event of [Placed, Paid]) await broker.deliver(event, { id: 'a' });
    await broker.advance(MINUTE_MS);

    for (const event of [Reopened, Reopened]) await broker.deliver(event, { id: 'a' });

    const record = await sagas.find('checkout', 'a');
    expect(record).toMatchObject({ status: 'running', state: { starts: 1 }, startedAt: record?.updatedAt });
    expect(record).not.toHaveProperty('endedBy');
    expect(app.logs.matching('is already running')).toHaveLength(1);
    await broker.advance(HOUR_MS);
    expect([broker.poisoned(), payloads(broker.published(Notes))]).toEqual([[], ['a paid', 'a unpaid']]);
  });

  test.each<SagaOptions>([{}, { onError: 'ack' }, { retry: { only: [RangeError] } }])(
    'gives up its place to its start, with %o',
    async (options) => {
      const { broker } = await start(checkout({ concurrency: 1, ...options }));

      for (const event of [Paid, Placed]) await broker.deliver(event, { id: 'a' });
      await broker.advance(1000);

      expect(payloads(broker.published(Notes))).toEqual(['a paid']);
    },
  );

  test.each<SagaOptions>([{}, { circuitBreaker: { failures: 2, cooldownMs: 10 * MINUTE_MS } }])(
    'is no outage when many have no saga, and each is parked with that cause, with %o',
    async (options) => {
      const { broker, publisher, app } = await start(checkout(options));

      for (let id = 0; id < 12; id++) await publisher.emit(Paid, { id });
      for (const event of [Placed, Paid]) await broker.deliver(event, { id: 'a' });
      expect(payloads(broker.published(Notes))).toEqual(['a paid']);
      await broker.advance(5 * MINUTE_MS);

      expect(broker.poisoned()).toHaveLength(12);
      expect(broker.poisoned()[0]?.error).toMatch(/^the saga "checkout" has not started for the key "\d+"$/);
      expect([...app.logs.matching('circuit breaker'), ...app.logs.matching('is failing')]).toEqual([]);
    },
  );
});

test('a step that fails keeps its place before the timeout that falls due meanwhile', async () => {
  let failures = 3;
  @Saga('checkout')
  class Flaky extends checkout() {
    @SagaStep(Paid, byId)
    override paid(order: Order, saga: SagaContext) {
      if (failures-- > 0) throw new Error('not now');
      super.paid(order, saga);
    }
  }
  const { broker } = await start(Flaky);
  await broker.deliver(Placed, { id: 'a' });
  await broker.advance(30 * MINUTE_MS - 2000);

  await broker.deliver(Paid, { id: 'a' });
  await broker.advance(MINUTE_MS);

  expect([broker.poisoned(), payloads(broker.published(Notes))]).toEqual([[], ['a paid']]);
});

describe('what only a newer instance knows', () => {
  const Scanned = defineEvent('scanned', { exchange: 'shop', payload: Buffer });
  @Saga('checkout')
  class Grown extends checkout() {
    @SagaStart(Placed, byId)
    override placed(_: Order, saga: SagaContext<object>) {
      saga.setTimeout('remind', MINUTE_MS);
    }

    @SagaStep(Scanned, (bytes) => bytes.toString())
    scanned(_: Buffer, saga: SagaContext) {
      saga.send(Notes, 'scanned');
    }

    @SagaTimeout('remind')
    remind(saga: SagaContext) {
      saga.send(Notes, 'reminded');
    }
  }
  const cases = [
    ['a step and a timeout', Grown, Scanned, Buffer.from('a'), ['reminded', 'scanned']],
    ['a version', checkout({ version: 2 }), Disputed, { id: 'a' }, ['a unpaid']],
  ] as const;

  async function rollBack(Newer: unknown, event: any, payload: unknown) {
    const newer = await start(Newer);
    await newer.broker.deliver(Placed, { id: 'a' });
    await newer.app.close();
    const older = await start(checkout());
    await older.publisher.emit(event, payload);
    await older.broker.advance(31 * MINUTE_MS);
    return older;
  }

  test.each(cases)('waits for that instance: %s', async (_, Newer, event, payload, notes) => {
    const { app, broker } = await rollBack(Newer, event, payload);
    expect([broker.poisoned(), broker.published(Notes)]).toEqual([[], []]);

    await app.close();
    await start(Newer);
    await broker.advance(MINUTE_MS);

    expect(new Set(payloads(broker.published(Notes)))).toEqual(new Set(notes));
    expect(broker.handled(event as typeof Disputed).at(-1)).toMatchObject({ outcome: 'ack', attempt: 1 });
  });

  test('is parked with its cause when no such instance has come for an hour', async () => {
    const { broker } = await rollBack(Grown, Scanned, Buffer.from('a'));

    await broker.advance(32 * MINUTE_MS);

    expect(broker.poisoned()).toMatchObject([
      {
        reason: 'unhandled',
        error: expect.stringContaining('no step for exchange "shop" with key "scanned"'),
      },
      { reason: 'unhandled', error: expect.stringContaining('no method for the timeout "remind"') },
    ]);
  });
});

describe('a record', () => {
  test('says what its saga waits for and until when, and then how it ended', async () => {
    const { broker, sagas } = await start(checkout());
    for (const id of ['paid', 'unpaid']) await broker.deliver(Placed, { id });
    await broker.advance(MINUTE_MS);
    await broker.deliver(Disputed, { id: 'paid' });

    const running = (await sagas.find('checkout', 'paid'))!;
    expect(running).toMatchObject({ timeouts: ['unpaid'], listensTo: ['paid', 'disputed'], version: 1 });
    expect(Date.parse(running.dueAt.unpaid!) - Date.parse(running.startedAt)).toBe(30 * MINUTE_MS);
    for (const event of [Paid, Disputed]) await broker.deliver(event, { id: 'paid' });
    await broker.advance(HOUR_MS);

    expect(await sagas.list('checkout')).toMatchObject([
      { key: 'unpaid', endedBy: { kind: 'timeout', timeout: 'unpaid' }, listensTo: ['reopened', 'disputed'] },
      { key: 'paid', endedBy: { kind: 'step', event: 'paid' }, timeouts: [] },
    ]);
  });

  test('keeps the due time of a timeout that waits in the queue, which an abort then cancels', async () => {
    const { broker, sagas, consumers } = await start(checkout());
    await broker.deliver(Placed, { id: 'a' });
    const { dueAt } = (await sagas.find('checkout', 'a'))!;
    await consumers.pause('shop.saga.checkout');
    await broker.advance(HOUR_MS);
    expect(broker.queued('shop.saga.checkout')).toHaveLength(1);
    expect((await sagas.find('checkout', 'a'))?.dueAt).toEqual({ unpaid: dueAt.unpaid });

    await sagas.abort('checkout', 'a');
    await consumers.resume('shop.saga.checkout');
    await broker.idle();

    expect([broker.published(Notes), broker.poisoned()]).toEqual([[], []]);
  });

  test('is completed by abort, once, and its timeouts are cancelled', async () => {
    const { broker, sagas, rows } = await start(checkout());
    await broker.deliver(Placed, { id: 7 });

    expect(await sagas.abort('checkout', 7, { reason: 'fraud' })).toBe(true);
    expect([await sagas.abort('checkout', 7), await sagas.abort('checkout', 8)]).toEqual([false, false]);
    await broker.deliver(Disputed, { id: 7 });

    expect(await sagas.find('checkout', 7)).toMatchObject({
      status: 'completed',
      state: { starts: 1 },
      endedBy: { kind: 'abort', reason: 'fraud' },
      timeouts: [],
    });
    expect(await rows('scheduled')).toEqual([]);
    await expect(sagas.abort('checkout', 7, { why: '' } as never)).rejects.toMatchObject({ code: 'CONFIG' });
  });

  test('is removed by delete with its timeouts, and its key can start again', async () => {
    const { broker, sagas, rows } = await start(checkout());
    await broker.deliver(Placed, { id: 'a' });

    expect([await sagas.delete('checkout', 'a'), await sagas.delete('checkout', 'a')]).toEqual([true, false]);
    expect([await rows('sagas'), await rows('scheduled')]).toEqual([[], []]);

    await broker.deliver(Placed, { id: 'a' });
    expect(await sagas.find('checkout', 'a')).toMatchObject({ status: 'running', state: { starts: 1 } });
  });
});

test("abort joins the transaction of another saga's step, and is refused in the saga's own", async () => {
  @Saga('checkout', { retry: { maxAttempts: 1 } })
  class Aborting extends checkout() {
    @SagaStep(Disputed, byId)
    override async disputed({ amount }: Order = {}) {
      await sagas.abort('checkout', amount!);
      if (amount === 2) throw new Error('changed its mind');
    }
  }
  const { broker, sagas } = await start(Aborting);
  for (const id of [1, 2, 3]) await broker.deliver(Placed, { id });

  for (const amount of [1, 2, 3]) await broker.deliver(Disputed, { id: 1, amount });

  expect(broker.poisoned().map(({ error }) => error)).toEqual([
    expect.stringContaining('cannot be aborted by its own step; call saga.complete()'),
    'changed its mind',
  ]);
  expect(await sagas.list('checkout', { status: 'completed' })).toMatchObject([{ key: '3' }]);
});
