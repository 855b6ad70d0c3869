import { Type } from 'class-transformer';
import { defineQueue } from 'nestjs-warren';
import { Saga, type SagaContext, type SagaOptions, SagaStart, SagaStep } from 'nestjs-warren/sagas';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { memorySagas } from '../../support/memory-sagas.js';
import { byId, Paid, Placed } from '../../support/saga-app.js';

const Items = defineQueue('items', { payload: z.array(z.record(z.string(), z.unknown())) });
const start = memorySagas();
type Step = (saga: SagaContext<any>) => unknown;

function sagaWith(options: SagaOptions, first: unknown, step: Step = () => {}) {
  @Saga('state', { retry: { maxAttempts: 1 }, ...options })
  class Stateful {
    @SagaStart(Placed, byId)
    placed(_: unknown, saga: SagaContext) {
      saga.state = first;
    }

    @SagaStep(Paid, byId)
    paid(_: unknown, saga: SagaContext) {
      step(saga);
    }
  }
  return Stateful;
}

/** One instance stores `stored`, and is replaced by one with these options and this step. */
async function deploy(stored: unknown, options: SagaOptions, step?: Step, earlier: SagaOptions = {}) {
  const before = await start(sagaWith(earlier, stored));
  await before.broker.deliver(Placed, { id: 'a' });
  await before.app.close();
  return start(sagaWith(options, undefined, step));
}

describe('a state that JSON would change', () => {
  class Money {
    cents = 5;
    get dollars() {
      return this.cents / 100;
    }
  }
  class Address {
    city = 'Bern';
  }
  class Invoice {
    @Type(() => Date) dueAt = new Date(0);
    @Type(() => Money) total = new Money();
    isLate() {
      return true;
    }
  }
  const cycle: any = {};
  cycle.self = cycle;

  test.each<[unknown, string, SagaOptions?]>([
    [{ total: NaN }, 'state.total is NaN'],
    [{ items: [{ price: -Infinity }] }, 'state.items[0].price is -Infinity'],
    [{ total: NaN }, 'state.total is NaN', { state: z.object({ total: z.number().nullable() }) }],
    [{ items: [1, undefined] }, 'state.items[1] is undefined'],
    [{ items: Object.assign([], { 1: 'a' }) }, 'state.items[0] is undefined'],
    [{ match: /a/.exec('a') }, 'state.match is an array with named fields'],
    [undefined, 'state is undefined'],
    [{ next() {} }, 'state.next is a function'],
    [{ total: 5n }, 'BigInt'],
    [cycle, 'circular'],
    [{ at: new Date(0) }, 'state.at is a Date'],
    [{ at: new Date(NaN) }, 'state.at is a Date', { state: z.object({ at: z.coerce.date() }) }],
    [{ seen: new Map() }, 'state.seen is a Map'],
    [{ bytes: Buffer.from('a') }, 'state.bytes is a Buffer'],
    [{ cause: new Error('no') }, 'state.cause is an Error'],
    [{ total: new Money() }, 'state.total is a Money'],
    [
      { total: 5 },
      'changes the state again',
      { state: z.object({ total: z.number().transform((n) => n * 100) }) },
    ],
  ])('fails the step: %#, %s', async (state, cause, options = {}) => {
    const { broker, rows } = await start(sagaWith(options, state));

    await broker.deliver(Placed, { id: 'a' });

    expect(broker.poisoned()).toMatchObject([{ error: expect.stringContaining(cause) }]);
    expect(await rows('sagas')).toEqual([]);
  });

  test.each<[string, unknown, SagaOptions, unknown?]>([
    ['an undefined field', { note: undefined, total: 1 }, {}],
    ['an instance that is only data', { to: new Address() }, {}],
    ['a Date that the schema restores', { at: new Date(5) }, { state: z.object({ at: z.coerce.date() }) }],
    ['instances that the class restores', new Invoice(), { state: Invoice }],
    [
      'a value that the schema tidies',
      { to: ' a ' },
      { state: z.object({ to: z.string().trim() }) },
      { to: 'a' },
    ],
  ])('is not %s', async (_, state, options, expected = state) => {
    const seen: unknown[] = [];
    const { broker, sagas } = await start(sagaWith(options, state, (saga) => seen.push(saga.state)));

    await broker.deliver(Placed, { id: 'a' });
    await broker.deliver(Paid, { id: 'a' });

    expect(seen).toEqual([expected]);
    expect((await sagas.find('state', 'a'))?.state).toEqual(expected);
  });
});

describe('fields that the schema does not know', () => {
  const address = z.object({ city: z.string() });
  const state = z.object({
    total: z.number(),
    note: z.string().optional(),
    to: address.optional(),
    formerly: address.optional(),
    items: z.array(z.object({ sku: z.string(), count: z.number() })),
  });
  const [a, b] = [
    { sku: 'a', count: 1, tax: 7 },
    { sku: 'b', count: 1, tax: 19 },
  ];
  const stored = { total: 1, note: 'n', credit: 100, to: { city: 'Bern', floor: 2 }, items: [a, b] };

  test.each<[string, Step, object]>([
    ['changes a field', (saga) => saga.state.total++, { total: 2 }],
    [
      'deletes known fields',
      (saga) => delete saga.state.note && delete saga.state.to,
      { note: undefined, to: undefined },
    ],
    [
      'builds the state anew',
      (saga) => (saga.state = { total: 3, to: { city: 'Chur' }, items: [] }),
      { total: 3, note: undefined, to: { city: 'Chur', floor: 2 }, items: [] },
    ],
    [
      'moves an object',
      (saga) => Object.assign(saga.state, { formerly: saga.state.to, to: { city: 'Chur' } }),
      { formerly: stored.to, to: { city: 'Chur' } },
    ],
    ['reverses a list', (saga) => saga.state.items.reverse(), { items: [b, a] }],
    [
      'replaces one item with a new one at the end',
      (saga) => saga.state.items.shift() && saga.state.items.push({ sku: 'c', count: 1 }),
      { items: [b, { sku: 'c', count: 1 }] },
    ],
    [
      'filters and copies items',
      (saga) => (saga.state.items = saga.state.items.slice(1).map((item: object) => ({ ...item, count: 2 }))),
      { items: [{ ...b, count: 2 }] },
    ],
    ['shortens a clone', (saga) => (saga.state = structuredClone(saga.state)).items.shift(), { items: [b] }],
    [
      'changes an item of a clone',
      (saga) => (saga.state = structuredClone(saga.state)).items[0].count++,
      { items: [{ ...a, count: 2 }, b] },
    ],
  ])('are kept when a step %s', async (_, step, changes) => {
    const { broker, storedState } = await deploy(stored, { state }, step);

    await broker.deliver(Paid, { id: 'a' });

    expect(broker.poisoned()).toEqual([]);
    expect(await storedState()).toEqual({ ...stored, ...changes });
  });

  test('stay out of the messages that a step makes of its state', async () => {
    const step: Step = (saga) => saga.send(Items, saga.state.items);
    const { broker } = await deploy(stored, { state }, step);

    await broker.deliver(Paid, { id: 'a' });

    expect(broker.published(Items)[0]?.payload).toEqual([
      { sku: 'a', count: 1 },
      { sku: 'b', count: 1 },
    ]);
  });

  test('do not include one that the schema renames, which would undo the step', async () => {
    const renaming = z.preprocess(
      (old: any) => ('sum' in old ? { total: old.sum } : old),
      z.object({ total: z.number() }),
    );
    const step: Step = (saga) => saga.state.total++;
    const { broker, storedState } = await deploy({ sum: 1, credit: 100 }, { state: renaming }, step);

    await broker.deliver(Paid, { id: 'a' });

    expect(await storedState()).toEqual({ total: 2, credit: 100 });
  });
});

describe('versions', () => {
  const third: SagaOptions = {
    version: 3,
    upcast: { 1: ({ sum }) => ({ dollars: sum }), 2: async ({ dollars }) => ({ cents: dollars * 100 }) },
    state: z.object({ cents: z.number(), currency: z.string().default('USD') }),
  };

  test('reads and steps pass the upcasts and the schema, and a step stores the present version', async () => {
    const { broker, sagas } = await deploy({ sum: 2 }, third, (saga) => saga.state.cents++);
    const older = { version: 1, state: { cents: 200, currency: 'USD' } };
    expect([await sagas.find('state', 'a'), ...(await sagas.list('state'))]).toMatchObject([older, older]);

    await broker.deliver(Paid, { id: 'a' });
    await broker.deliver(Paid, { id: 'a' });

    expect(await sagas.find('state', 'a')).toMatchObject({ version: 3, state: { cents: 202 } });
  });

  test.each<[string, SagaOptions, SagaOptions]>([
    ['has version 2, and this instance has version 1', { version: 2 }, {}],
    [
      'upcasting from version 1 failed: no',
      {},
      { version: 2, upcast: { 1: () => Promise.reject(new Error('no')) } },
    ],
    ['does not fit its schema: cents', {}, { state: third.state }],
  ])('find rejects, list says why and abort keeps the row, when "%s"', async (cause, earlier, options) => {
    const { sagas, storedState } = await deploy({ sum: 2 }, options, undefined, earlier);
    const stateError = expect.stringContaining(cause);

    await expect(sagas.find('state', 'a')).rejects.toMatchObject({
      code: 'PRECONDITION_FAILED',
      message: stateError,
    });
    expect(await sagas.abort('state', 'a')).toBe(true);

    expect(await sagas.list('state')).toMatchObject([
      { key: 'a', status: 'completed', state: undefined, stateError, version: earlier.version ?? 1 },
    ]);
    expect(await storedState()).toEqual({ sum: 2 });
  });
});
