import { defineEvent, defineQueue, Publisher, type Transaction } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { rawClient } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';

const Jobs = defineQueue('jobs', { payload: z.number() });
const Paid = defineEvent<number>('paid', { exchange: 'orders' });

async function boot(publisher = {}) {
  const { app, outage, proxy } = await bootWithOutages({ options: { publisher } });
  const raw = await rawClient();
  await raw.declareQueue('audit');
  await raw.declareExchange('orders');
  await raw.bind('audit', 'orders', 'paid');
  return { outage, proxy, raw, publisher: app.get(Publisher) };
}

test('a transaction commits on return, and nothing arrives before', async () => {
  const { publisher, raw } = await boot();

  const depthInside = await publisher.transaction(async (tx) => {
    await tx.send(Jobs, 1);
    await tx.emit(Paid, 2);
    void tx.publish('orders', 'paid', 3);
    return raw.depth('audit');
  });

  expect(depthInside).toBe(0);
  expect((await raw.take('jobs')).json()).toBe(1);
  expect((await raw.takeMany('audit', 2)).map((message) => message.json())).toEqual([2, 3]);
});

test('a throw, or one message that fails before the commit, rolls back all', async () => {
  const { publisher, raw } = await boot();
  const attempt = (spoil: (tx: Transaction) => unknown) =>
    publisher.transaction(async (tx) => {
      await tx.send('audit', 'rolled back');
      spoil(tx);
    });
  const refused = (code: string) => ({ code, maybeDelivered: false });

  await expect(attempt(() => JSON.parse('{'))).rejects.toThrow(SyntaxError);
  await expect(attempt((tx) => tx.send(Jobs, NaN))).rejects.toMatchObject(refused('INVALID_MESSAGE'));
  await expect(attempt((tx) => tx.send('missing', 1))).rejects.toMatchObject(refused('UNROUTABLE'));
  await expect(attempt((tx) => tx.publish('missing', 'a', 1))).rejects.toMatchObject(
    refused('EXCHANGE_NOT_FOUND'),
  );

  await publisher.transaction((tx) => tx.send('audit', 'committed'));
  expect((await raw.take('audit')).text).toBe('committed');
  expect(await raw.depth('audit')).toBe(0);
});

test('a commit that the broker carries out in part says so', async () => {
  const { publisher, raw } = await boot();
  await raw.declareQueue('full', { arguments: { 'x-max-length': 0, 'x-overflow': 'reject-publish' } });
  const beside = (add: (tx: Transaction) => unknown) =>
    publisher.transaction((tx) => Promise.all([tx.send('audit', 'arrives'), add(tx)]));

  await expect(beside((tx) => tx.publish('orders', 'unbound', 1))).rejects.toMatchObject({
    code: 'UNROUTABLE',
    maybeDelivered: true,
  });
  await expect(beside((tx) => tx.send('full', 1))).rejects.toMatchObject({
    code: 'NACKED',
    maybeDelivered: true,
  });

  await expect.poll(() => raw.depth('audit')).toBe(2);
});

test('a transaction that spans an outage commits once, after it', async () => {
  const { publisher, raw, outage } = await boot();
  let committed!: Promise<unknown>;

  await publisher.transaction(async (tx) => {
    await tx.send('audit', 1);
    await outage(() => void (committed = publisher.transaction((other) => other.send('audit', 2))));
  });
  await committed;

  expect(await raw.depth('audit')).toBe(2);
});

test('a transaction that outlasts its deadline in an outage never arrives', async () => {
  const { publisher, raw, outage } = await boot({ timeoutMs: 200 });

  await outage(() =>
    expect(publisher.transaction((tx) => tx.send('audit', 'late'))).rejects.toMatchObject({
      code: 'TIMEOUT',
      maybeDelivered: false,
    }),
  );
  await publisher.send('audit', 'after', { timeoutMs: 30_000 });

  expect((await raw.take('audit')).text).toBe('after');
  expect(await raw.depth('audit')).toBe(0);
});

test('concurrent transactions do not mix, and one that has ended takes no more', async () => {
  const { publisher, raw } = await boot();

  await Promise.allSettled(
    Array.from({ length: 80 }, (_, n) =>
      publisher.transaction(async (tx) => {
        await tx.send('audit', n);
        if (n % 2) throw new Error('odd');
      }),
    ),
  );
  const ended = await publisher.transaction((tx) => tx);

  await expect(ended.send('audit', 1)).rejects.toMatchObject({ code: 'CLOSED' });
  expect(await raw.depth('audit')).toBe(40);
  const arrived = await raw.collect('audit');
  await expect.poll(() => arrived.filter((message) => message.json() % 2 === 0).length).toBe(40);
});
