import { defineEvent, defineQueue, defineRpc } from 'nestjs-warren';
import { toArray } from 'rxjs';
import { expect, expectTypeOf, test } from 'vitest';
import { z } from 'zod';
import { rawClient, watchedApp } from '../../support/in-memory.js';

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
