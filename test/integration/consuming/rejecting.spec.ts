import { Outcome, PoisonQueues } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { rawClient, testVhost, until } from '../../support/index.js';
import { fail } from '../../support/recorder.js';
import { watchedApp } from '../../support/watched-app.js';

const orders = { queue: 'orders', deadLetter: true };
const retry = { delaysMs: [20] };

/** An operator's queue, whose dead letters are kept only if their key matches. */
async function keyedDeadLetters(pattern = 'order.*') {
  const raw = await rawClient();
  await raw.declareExchange('shop');
  await raw.declareExchange('dead');
  await raw.declareQueue('orders', {
    arguments: { 'x-queue-type': 'quorum', 'x-dead-letter-exchange': 'dead' },
  });
  await raw.declareQueue('dead-letters');
  await raw.bind('orders', 'shop', 'order.*');
  await raw.bind('dead-letters', 'dead', pattern);
  return raw;
}

test('a message that is rejected after a retry is dead-lettered under its first key, without another run', async () => {
  const raw = await keyedDeadLetters();
  const { consumers } = await watchedApp();
  const attempts: number[] = [];
  await consumers.subscribe({ ...orders, retry }, (_, { attempt }) =>
    attempts.push(attempt) === 1 ? fail() : Outcome.reject(),
  );

  await raw.publish('shop', 'order.paid', { id: 1 });

  const dead = await raw.take('dead-letters');
  expect([dead.fields.routingKey, dead.json()]).toEqual(['order.paid', { id: 1 }]);
  expect(dead.headers['x-death']).toMatchObject([{ queue: 'orders', reason: 'rejected' }]);
  expect(attempts).toEqual([1, 2]);
});

test('so is a message that was replayed from the poison queue', async () => {
  const raw = await keyedDeadLetters();
  const { app, consumers, seen } = await watchedApp();
  const outcomes = [Outcome.poison(), Outcome.reject()];
  await consumers.subscribe(orders, () => outcomes.shift());
  await raw.publish('shop', 'order.paid', { id: 1 });
  await until(() => seen('poisoned').length === 1);

  await app.get(PoisonQueues).replay('orders');

  expect((await raw.take('dead-letters')).fields.routingKey).toBe('order.paid');
});

test("a delayed message is dead-lettered under the queue's name, with which it was sent", async () => {
  const raw = await keyedDeadLetters('orders');
  const { consumers, publisher } = await watchedApp();
  await consumers.subscribe(orders, () => Outcome.reject());

  await publisher.send('orders', { id: 1 }, { delayMs: 100 });

  expect((await raw.take('dead-letters')).fields.routingKey).toBe('orders');
});

test('it is parked when the account may not arrange for the first key', async () => {
  const raw = await keyedDeadLetters();
  const user = await (await testVhost()).addUser({ configure: '^orders\\.(poison|wait.*)$' });
  const { app, consumers } = await watchedApp({ url: user.url });
  await consumers.subscribe({ ...orders, retry }, (_, { attempt }) =>
    attempt === 1 ? fail() : Outcome.reject(),
  );

  await raw.publish('shop', 'order.paid', { id: 1 });

  const parked = await raw.take('orders.poison');
  expect(parked.headers['X-Poison-Error']).toContain('first key "order.paid"');
  expect(app.logs.matching('Cannot reject')).toHaveLength(1);
});

test('a policy gives the dead-letter exchange, and only the handler that says so rejects to it', async () => {
  const raw = await rawClient();
  await raw.declareExchange('dead');
  await raw.declareQueue('dead-letters');
  await raw.bind('dead-letters', 'dead', '#');
  await (await testVhost()).setPolicy('dead', '^(told|untold)$', { 'dead-letter-exchange': 'dead' });
  const { consumers } = await watchedApp();
  await consumers.subscribe({ queue: 'told', deadLetter: true }, () => Outcome.reject());
  await consumers.subscribe('untold', () => Outcome.reject());

  for (const queue of ['told', 'untold']) await raw.send(queue, { queue });

  expect((await raw.take('dead-letters')).json()).toEqual({ queue: 'told' });
  expect((await raw.take('untold.poison')).json()).toEqual({ queue: 'untold' });
});

test('the copy by which the last release rejects a retried message is parked, with its first route', async () => {
  const raw = await rawClient();
  const { consumers } = await watchedApp();
  await consumers.subscribe('orders', () => {});
  await raw.declareExchange('orders.warren-reject');
  await raw.bind('orders', 'orders.warren-reject', '#');
  const route = {
    'X-Original-Queue': 'orders',
    'X-Original-Exchange': 'shop',
    'X-Original-Routing-Key': 'order.paid',
  };

  await raw.publish('orders.warren-reject', 'order.paid', { id: 1 }, { headers: route });

  expect((await raw.take('orders.poison')).headers).toMatchObject({ ...route, 'X-Poison-Reason': 'handler' });
});

test('rejected messages are parked until the stated dead-letter exchange exists', async () => {
  const raw = await rawClient();
  const { consumers, seen } = await watchedApp();
  const queueOptions = { arguments: { 'x-dead-letter-exchange': 'dead' } };
  await consumers.subscribe({ queue: 'orders', queueOptions }, () => Outcome.reject());

  await raw.publish('', 'orders', { id: 1 });

  expect((await raw.take('orders.poison')).json()).toEqual({ id: 1 });
  await until(() => seen('poisoned').length === 1);
  expect(seen('poisoned')).toMatchObject([{ error: expect.stringContaining('"dead" does not exist') }]);

  await raw.declareExchange('dead');
  await raw.declareQueue('dead-letters');
  await raw.bind('dead-letters', 'dead', '#');
  await until(async () => {
    await raw.publish('', 'orders', { id: 2 });
    return raw.depth('dead-letters');
  });
  expect((await raw.take('dead-letters')).json()).toEqual({ id: 2 });
});
