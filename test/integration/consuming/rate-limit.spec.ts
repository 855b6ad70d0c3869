import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { rawClient, until } from '../../support/index.js';
import { fail } from '../../support/recorder.js';
import { proxiedApp, watchedApp } from '../../support/watched-app.js';

test.each(['retry', 'republish'] as const)(
  'no window holds more than max starts, with failures that %s',
  async (onError) => {
    const { consumers, publisher } = await watchedApp();
    const starts: number[] = [];
    const options = { queue: 'mails', onError, retry: { delaysMs: [5] }, rateLimit: { max: 6, perMs: 100 } };
    await consumers.subscribe(options, (_, { attempt }) => {
      starts.push(performance.now());
      if (attempt === 1) fail();
    });

    await Promise.all(Array.from({ length: 24 }, (_, id) => publisher.send('mails', id)));

    await until(() => starts.length >= 48);
    expect(Math.min(...starts.slice(6).map((at, index) => at - starts[index]!))).toBeGreaterThanOrEqual(100);
  },
);

test.each([
  ['after the answer to basic.consume', 0],
  ['in one read with the answer to basic.consume', 200],
])(
  'a limit of one an hour holds no message and trips no timeout, when the first comes %s',
  async (_, busyMs) => {
    const raw = await rawClient();
    await raw.declareQueue('mails', { arguments: { 'x-queue-type': 'quorum' } });
    for (const id of [0, 1, 2]) await raw.send('mails', id);
    const { app, consumers, health, proxy, wire } = await proxiedApp();
    const handled: number[] = [];
    const { tap } = proxy;
    proxy.tap = (chunk, client) => {
      tap!(chunk, client);
      if (wire.sent.at(-1)?.method !== 'basic.consume') return;
      proxy.tap = tap;
      void setImmediate().then(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, busyMs));
    };

    const options = { queue: 'mails', timeoutMs: 1000, rateLimit: { max: 1, perMs: 3_600_000 } };
    await consumers.subscribe(options, (id: number) => setImmediate().then(() => handled.push(id)));

    await until(() => handled.length === 1);
    await expect
      .poll(async () => [await raw.consumerCount('mails'), await raw.depth('mails')])
      .toEqual([0, 2]);
    expect((await raw.takeMany('mails', 2)).map(({ fields }) => fields.redelivered)).toEqual([false, false]);
    expect([handled, health().status, app.logs.lines('warn', 'error')]).toEqual([[0], 'up', []]);
  },
);

test('retry.except parks an error of that class at once, and retries others', async () => {
  class CardDeclined extends Error {}
  const { consumers, publisher, seen } = await watchedApp();
  const retry = { maxAttempts: 2, delaysMs: [5], except: [CardDeclined] };
  await consumers.subscribe({ queue: 'charges', retry }, (card: string) => {
    throw card === 'stolen' ? new CardDeclined('declined') : new Error('no answer');
  });

  for (const card of ['stolen', 'good']) await publisher.send('charges', card);

  await expect
    .poll(() => seen('poisoned'))
    .toMatchObject([
      { attempt: 1, reason: 'handler', error: 'declined' },
      { attempt: 2, reason: 'attempts-exhausted' },
    ]);
});
