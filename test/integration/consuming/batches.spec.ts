import { Injectable } from '@nestjs/common';
import { Consumer, type ConsumerOptions, MessageContext, Outcome, Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient, until } from '../../support/index.js';

const NEVER_MS = 600_000;

async function batchApp(
  options: ConsumerOptions,
  handle: (ids: number[], contexts: MessageContext[]) => unknown = () => {},
) {
  const batches: number[][] = [];
  @Injectable()
  class Rows {
    @Consumer({ queue: 'rows', ...options })
    insert(ids: number[], contexts: MessageContext[]) {
      batches.push(ids);
      return handle(ids, contexts);
    }
  }
  const app = await bootApp({ providers: [Rows] });
  const send = (...ids: unknown[]) => Promise.all(ids.map((id) => app.get(Publisher).send('rows', id)));
  return { app, batches, send, raw: await rawClient() };
}

test('a full batch runs at once, and prefetch grows to fit it', async () => {
  const { app, batches, send, raw } = await batchApp({ prefetch: 2, batch: { size: 30, waitMs: NEVER_MS } });
  const ids = Array.from({ length: 60 }, (_, id) => id);

  await send(...ids);

  await expect.poll(() => batches).toEqual([ids.slice(0, 30), ids.slice(30)]);
  await app.close();
  expect(await raw.depth('rows')).toBe(0);
});

test('the wait counts from the first message, so a trickle cannot put a batch off', async () => {
  const { batches, send } = await batchApp({ batch: { size: 60_000, waitMs: 1000 } });

  for (let id = 0; batches.length === 0; id++) await send(id);

  expect(batches[0]![0]).toBe(0);
  expect(batches[0]!.length).toBeLessThan(60_000);
});

test('each message gets its own outcome and its own attempt count', async () => {
  const attempts: string[] = [];
  const options = { batch: { size: 4, waitMs: 300 }, retry: { maxAttempts: 3, delaysMs: [100] } };
  const { app, send, raw } = await batchApp(options, (ids, contexts) =>
    ids.map((id, at) => {
      const { attempt } = contexts[at]!;
      attempts.push(`${id}:${attempt}`);
      if (id === 2) return Outcome.poison('bad row');
      if (id === 3) return Outcome.republish();
      return id === 4 && attempt === 1 ? Outcome.retry() : Outcome.ack();
    }),
  );

  await send(1, 2, 3, 4);

  const parked = await raw.takeMany('rows.poison', 2);
  expect(parked.map(({ text, headers }) => `${text} ${headers['X-Poison-Reason']}`).sort()).toEqual([
    '2 handler',
    '3 attempts-exhausted',
  ]);
  await expect.poll(() => attempts.toSorted()).toEqual(['1:1', '2:1', '3:1', '3:2', '3:3', '4:1', '4:2']);
  await app.close();
  expect(await raw.depth('rows')).toBe(0);
});

test.each([
  ['throws', () => Promise.reject(new Error('the database is away')), 'the database is away'],
  ['returns too few outcomes', () => [Outcome.ack()], '1 outcomes for 2 messages'],
])('a handler that %s fails every message of the batch', async (_, handle, error) => {
  const { send, raw } = await batchApp(
    { batch: { size: 2, waitMs: NEVER_MS }, retry: { maxAttempts: 1 } },
    handle,
  );

  await send(1, 2);

  const parked = await raw.takeMany('rows.poison', 2);
  expect(parked.map(({ text }) => text).sort()).toEqual(['1', '2']);
  expect(parked[0]!.headers['X-Poison-Error']).toContain(error);
});

test('malformed and invalid messages are parked alone', async () => {
  const { batches, raw } = await batchApp({ payload: z.number(), batch: { size: 2, waitMs: NEVER_MS } });

  for (const body of ['1', '{"cut', '"text"', '2']) await raw.send('rows', body);

  await expect.poll(() => batches).toEqual([[1, 2]]);
  const reasons = (await raw.takeMany('rows.poison', 2)).map(({ headers }) =>
    String(headers['X-Poison-Reason']),
  );
  expect(reasons.sort()).toEqual(['invalid', 'malformed']);
});

test('shutdown runs the unfinished batch', async () => {
  const read: unknown[] = [];
  const payload = z.number().refine((id) => read.push(id));
  const { app, batches, send, raw } = await batchApp({ payload, batch: { size: 10, waitMs: NEVER_MS } });
  await send(1, 2, 3);
  await until(() => read.length === 3);

  await app.close();

  expect(batches).toEqual([[1, 2, 3]]);
  expect(await raw.depth('rows')).toBe(0);
});

test('batch with orderBy fails boot', async () => {
  await expect(batchApp({ batch: { size: 2, waitMs: 1 }, orderBy: String })).rejects.toThrow(
    'Rows.insert: batch and orderBy do not go together',
  );
});
