import { randomUUID } from 'node:crypto';
import { expect, test } from 'vitest';
import { createVhost, rawClient, until } from '../../support/index.js';
import { errorOf, watchedApp } from '../../support/watched-app.js';

test('a refusal that quotes a long name in another script costs no connection', async () => {
  const { admin, consumers, publisher, seen } = await watchedApp();
  const [long, taken] = ['注'.repeat(79), '文'.repeat(40)];
  await (await rawClient()).declareQueue(taken);
  const attempts: number[] = [];

  expect([await admin.checkQueue(long), await admin.checkExchange(long)]).toEqual([undefined, false]);
  expect((await errorOf(admin.declareQueue(taken, { type: 'quorum' })))?.code).toBe('TOPOLOGY_CONFLICT');
  await consumers.subscribe({ queue: long, retry: { delaysMs: [10] } }, (_, { attempt }) => {
    if (attempts.push(attempt) === 1) throw new Error('not yet');
  });
  await publisher.send(long, 1);

  await until(() => attempts.length === 2);
  expect(seen('disconnected')).toEqual([]);
});

test('a refusal that quotes a long vhost in another script costs no connection', async () => {
  const { url } = await createVhost(`${randomUUID().slice(0, 8)}${'注'.repeat(75)}`);
  const { admin, consumers, seen } = await watchedApp({ url });

  await consumers.subscribe('orders', () => {});
  expect(seen('disconnected')).toEqual([]);
  expect((await errorOf(admin.declareQueue('orders', { type: 'classic' })))?.code).toBe('TOPOLOGY_CONFLICT');
  expect(seen('disconnected')).toEqual([]);
});
