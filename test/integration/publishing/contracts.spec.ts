import { defineEvent, defineQueue, defineRpc } from 'nestjs-warren';
import { toArray } from 'rxjs';
import { expect, expectTypeOf, test } from 'vitest';
import { z } from 'zod';
import { rawClient } from '../../support/index.js';
import { errorOf, watchedApp } from '../../support/watched-app.js';

const Emails = defineQueue('emails', { payload: z.object({ to: z.string() }) });
const Placed = defineEvent<{ id: number }>('placed', { exchange: 'orders' });

test('publishAll validates, declares and renames by the contract of each item', async () => {
  const { publisher } = await watchedApp({ names: { emails: 'eu.emails' } });
  const raw = await rawClient();

  const results = await publisher
    .publishAll([
      { contract: Emails, payload: { to: 'a' }, options: { messageId: 'first' } },
      { contract: Emails, payload: { to: 7 as unknown as string } },
      { contract: Placed, payload: { id: 1 } },
      { contract: defineRpc('price') as unknown as typeof Placed, payload: { id: 1 } },
    ])
    .pipe(toArray());

  const outcomes = results
    .toSorted((a, b) => a.index - b.index)
    .map((result) => result.ok || result.error.code);
  expect(outcomes).toEqual([true, 'INVALID_MESSAGE', true, 'INVALID_MESSAGE']);
  expect(await raw.depth('eu.emails')).toBe(1);
  expect((await raw.take('eu.emails')).properties.messageId).toBe('first');
  expectTypeOf(results[0]!.item.payload).toExtend<{ to?: string; id?: number }>();
  // @ts-expect-error The payload belongs to another contract.
  publisher.publishAll([{ contract: Emails, payload: { id: 1 } }]);
});

test("a contract's version travels in a header, and replaces a forwarded one", async () => {
  const { publisher } = await watchedApp();
  const raw = await rawClient();
  const Versioned = defineQueue('emails', { version: 2, upcast: { 1: (old: unknown) => old } });

  await publisher.send(Versioned, {}, { headers: { 'X-Schema-Version': 1 } });
  await publisher.transaction((tx) => tx.send(Versioned, {}));
  await publisher.send(Emails, { to: 'a' });

  expect((await raw.takeMany('emails', 3)).map(({ headers }) => headers['X-Schema-Version'])).toEqual([
    2,
    2,
    undefined,
  ]);
});

test('a transaction declares a deleted exchange again, with its bindings', async () => {
  const { publisher } = await watchedApp({
    topology: {
      exchanges: [{ name: 'orders' }],
      queues: [{ name: 'audit' }],
      bindings: [{ exchange: 'orders', queue: 'audit', routingKey: '#' }],
    },
  });
  const raw = await rawClient();
  const emit = (id: number) =>
    publisher.transaction((tx) => Promise.all([tx.send('audit', { id: -id }), tx.emit(Placed, { id })]));
  await emit(1);

  await (await raw.channel()).deleteExchange('orders');
  await emit(2);

  expect((await raw.takeMany('audit', 4)).map((message) => message.json().id)).toEqual([-1, 1, -2, 2]);
  expect(await raw.depth('audit')).toBe(0);
  expect((await errorOf(publisher.transaction((tx) => tx.publish('nowhere', '', 1))))?.code).toBe(
    'EXCHANGE_NOT_FOUND',
  );
});
