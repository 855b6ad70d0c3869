import * as warren from 'nestjs-warren';
import * as sagaApi from 'nestjs-warren/sagas';
import { expect, test } from 'vitest';
import { inTransaction, testDatabase } from '../../support/database.js';
import { bootModule, lastRelease, rawClient, testVhost, until } from '../../support/index.js';
import { bootSagas, byId, type Order, Paid, Placed } from '../../support/saga-app.js';
import { warren as command } from '../../support/warren.js';

const QUEUE = 'test.saga.checkout';
const HOUR_MS = 3_600_000;
type Context = sagaApi.SagaContext<{ steps: string[] }>;

/** The same saga for either release. An event's `amount` sets its timeout, and a payment without one completes it. */
function checkout(by: string, { defineEvent }: typeof warren, api: typeof sagaApi, options = {}) {
  const eventOf = (name: string) => defineEvent<Order>(name, { exchange: 'shop' });
  @api.Saga('checkout', options)
  class Checkout {
    @api.SagaStart(eventOf('placed'), byId)
    placed({ amount = HOUR_MS }: Order, saga: Context) {
      saga.state.steps = [`placed ${by}`];
      saga.setTimeout('unpaid', amount);
    }

    @api.SagaStep(eventOf('paid'), byId)
    paid({ amount }: Order, saga: Context) {
      saga.state.steps.push(`paid ${by}`);
      if (amount === undefined) saga.complete();
      else saga.setTimeout('unpaid', amount);
    }

    @api.SagaTimeout('unpaid')
    unpaid(saga: Context) {
      saga.state.steps.push(`unpaid ${by}`);
      saga.complete();
    }
  }
  return Checkout;
}

async function bootOld(options = {}) {
  const [main, outbox, api] = await Promise.all(['', 'outbox', 'sagas'].map(lastRelease));
  const [{ url }, db] = [await testVhost(), await testDatabase()];
  const app = await bootModule({
    imports: [
      main.RabbitModule.forRoot({ url, serviceName: 'test' }),
      outbox.RabbitOutboxModule.forRoot({ database: outbox.fromPg(db.pool) }),
    ],
    providers: [checkout('old', main, api, options)],
  });
  const consumers = app.get<warren.Consumers>(main.Consumers);
  return { app, db, consumers, sagas: app.get<sagaApi.Sagas>(api.Sagas) };
}

const bootNew = (options = {}) => bootSagas([checkout('new', warren, sagaApi, options)]);

/** Gives a function that lets one of two running instances handle one event. */
function takingTurns({ publisher, db }: Awaited<ReturnType<typeof bootNew>>) {
  return async ({ consumers }: { consumers: warren.Consumers }, event: typeof Placed, order: Order) => {
    const handled = await db.count('warren.inbox');
    await publisher.emit(event, order);
    await consumers.resume(QUEUE);
    await until(async () => (await db.count('warren.inbox')) > handled);
    await consumers.pause(QUEUE);
  };
}

test('the sagas and timeouts that the last release left go on, through the migration and an upcast', async () => {
  const [old, raw] = [await bootOld({ concurrency: 1 }), await rawClient()];
  const emit = (event: string, order: Order) =>
    raw.publish('shop', event, order, { contentType: 'application/json', messageId: `${event} ${order.id}` });
  for (const id of ['done', 'running', 'scheduled', 'queued']) await emit('placed', { id });
  await emit('paid', { id: 'done' });
  await until(async () => (await old.db.count('warren.inbox')) === 5);
  await old.consumers.pause(QUEUE);
  const makeDue = (key: string) =>
    old.db.rows(`UPDATE warren.scheduled SET due_at = now() WHERE schedule_id LIKE '%${key}%'`);
  await makeDue('queued');
  await until(async () => (await raw.depth(QUEUE)) === 1 && (await old.db.count('warren.outbox')) === 0);
  await old.app.close();

  const upcast = { 1: ({ steps }: Context['state']) => ({ steps: [...steps, 'upcast'] }) };
  const { sagas, db } = await bootNew({ version: 2, upcast });
  const running = (await sagas.find('checkout', 'running'))!;
  expect(Math.round((Date.parse(running.dueAt.unpaid!) - Date.parse(running.startedAt)) / HOUR_MS)).toBe(1);
  await emit('paid', { id: 'running' });
  await makeDue('scheduled');

  await expect.poll(() => sagas.list('checkout', { status: 'running' })).toEqual([]);
  const records = await sagas.list<Context['state']>('checkout');
  expect(
    Object.fromEntries(records.map(({ key, state, endedBy }) => [key, [...state.steps, endedBy?.kind]])),
  ).toEqual({
    done: ['placed old', 'paid old', 'upcast', undefined],
    running: ['placed old', 'upcast', 'paid new', 'step'],
    scheduled: ['placed old', 'upcast', 'unpaid new', 'timeout'],
    queued: ['placed old', 'upcast', 'unpaid new', 'timeout'],
  });
  expect([await db.count('warren.scheduled'), await raw.depth(`${QUEUE}.poison`)]).toEqual([0, 0]);
});

test("both releases step one saga in turns, and each replaces, cancels and runs the other's timeout", async () => {
  const [old, next] = [await bootOld({ autoStart: false }), await bootNew({ autoStart: false })];
  const turn = takingTurns(next);
  const hoursLeft = async () =>
    Math.round((Date.parse((await next.sagas.find('checkout', 'a'))!.dueAt.unpaid!) - Date.now()) / HOUR_MS);

  await turn(next, Placed, { id: 'a' });
  await turn(old, Paid, { id: 'a', amount: 5 * HOUR_MS });
  expect(await hoursLeft()).toBe(5);
  await turn(next, Paid, { id: 'a', amount: 9 * HOUR_MS });
  expect([await hoursLeft(), await next.db.count('warren.scheduled')]).toEqual([9, 1]);
  await next.db.rows('UPDATE warren.scheduled SET due_at = now()');
  await old.consumers.resume(QUEUE);

  await expect.poll(() => old.sagas.list('checkout')).toMatchObject([{ status: 'completed', timeouts: [] }]);
  expect(await next.sagas.find('checkout', 'a')).toMatchObject({
    state: { steps: ['placed new', 'paid old', 'paid new', 'unpaid old'] },
    version: 1,
  });
  await turn(old, Placed, { id: 'b' });
  await turn(next, Paid, { id: 'b' });
  await turn(next, Placed, { id: 'c' });
  await turn(old, Paid, { id: 'c' });
  await turn(old, Placed, { id: 'd' });
  const run = (line: string) => command(line.split(' '), { env: { DATABASE_URL: next.db.url } });
  await run('saga abort checkout d');
  expect(await old.sagas.find('checkout', 'd')).toMatchObject({ status: 'completed', timeouts: [] });
  expect((await run('saga list --completed')).stdout).toMatch(/ d .* aborted .*\n.* c .* not known how /);
  expect(await next.db.count('warren.scheduled')).toBe(0);
});

test('the last release cannot step a newer version, and a key that it begins anew has version 1', async () => {
  const upcast = { 1: ({ steps }: Context['state']) => ({ steps: [...steps, 'upcast'] }) };
  const old = await bootOld({ autoStart: false, retry: { maxAttempts: 1000, delaysMs: [100] } });
  const next = await bootNew({ autoStart: false, version: 2, upcast });
  const turn = takingTurns(next);
  await turn(next, Placed, { id: 'a' });

  await next.publisher.emit(Paid, { id: 'a' });
  await old.consumers.resume(QUEUE);
  await until(() => old.app.logs.matching('this_saga_needs_a_newer_instance').length > 0);
  await old.consumers.pause(QUEUE);
  await next.consumers.resume(QUEUE);
  await expect
    .poll(() => next.sagas.find('checkout', 'a'))
    .toMatchObject({ version: 2, state: { steps: ['placed new', 'paid new'] } });
  await next.consumers.pause(QUEUE);

  await next.db.rows(`UPDATE warren.sagas SET completed_at = now() - interval '8 days'`);
  await turn(old, Placed, { id: 'a' });
  await turn(old, Paid, { id: 'a' });
  const record = await next.sagas.find('checkout', 'a');
  expect(record).toMatchObject({ version: 1, state: { steps: ['placed old', 'paid old', 'upcast'] } });
  expect(record).not.toHaveProperty('endedBy');
});

test('the migration waits for an open step without stopping the others, and does not rewrite the table', async () => {
  const [old, raw] = [await bootOld(), await rawClient()];
  const fileOfTable = () => old.db.rows(`SELECT pg_relation_filenode('warren.sagas')`);
  const file = await fileOfTable();

  const { booting } = await inTransaction(old.db.pool, async (tx) => {
    await tx.query('SELECT FROM warren.sagas FOR UPDATE');
    const booting = bootNew({ autoStart: false });
    await until(() => old.db.count(`pg_locks WHERE NOT granted AND relation = 'warren.sagas'::regclass`));
    await raw.publish('shop', 'placed', { id: 'a' }, { contentType: 'application/json', messageId: 'a' });
    await until(() => old.sagas.find('checkout', 'a'));
    return { booting };
  });

  expect(await (await booting).sagas.find('checkout', 'a')).toMatchObject({ version: 1 });
  expect(await fileOfTable()).toEqual(file);
});
