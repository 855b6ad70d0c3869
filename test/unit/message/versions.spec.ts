import {
  Consumer,
  Consumers,
  defineEvent,
  defineQueue,
  EventHandler,
  type MessageContext,
  PoisonQueues,
  Publisher,
} from 'nestjs-warren';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient, testBroker } from '../../support/in-memory.js';
import { until } from '../../support/index.js';
import { boot } from '../../support/memory-app.js';

const V1 = defineQueue('users', { version: 1, payload: z.object({ name: z.string() }) });
const V2 = defineQueue('users', {
  version: 2,
  payload: z.object({ names: z.array(z.string()) }),
  upcast: { 1: ({ name }) => ({ names: name.split(' ') }) },
});

test('two versions of a service share a queue, and nothing is parked', async () => {
  const [older, newer] = [await bootApp(), await bootApp()];
  const seen = { older: [] as unknown[], newer: [] as unknown[] };
  const retry = { maxAttempts: 1 };
  await older.get(Consumers).subscribe({ queue: V1, retry }, (user) => seen.older.push(user));
  const republished = () => older.logs.matching('version 2');

  await newer.get(Publisher).send(V2, { names: ['early'] });
  await until(() => republished().length > 0);
  await newer
    .get(Consumers)
    .subscribe({ queue: V2, retry, priority: 1 }, (user, ctx) =>
      seen.newer.push({ ...user, attempt: ctx.attempt }),
    );
  await older.get(Publisher).send(V1, { name: 'two words' });
  await testBroker().advance(60_000);

  await expect.poll(() => seen.newer).toHaveLength(2);
  expect(seen.newer).toContainEqual({ names: ['early'], attempt: 1 });
  expect(seen.newer).toContainEqual({ names: ['two', 'words'], attempt: 1 });
  expect(seen.older).toEqual([]);
  expect(await (await rawClient()).depth('users.poison')).toBe(0);
});

test('an older message is upcast step by step, and one without the header has version 1', async () => {
  const Counted = defineEvent<number[]>('counted', {
    exchange: 'shop',
    version: 4,
    upcast: { 1: (steps) => [...steps, 1], 3: async (steps) => [...steps, 3] },
  });
  const seen: number[][] = [];
  class Counter {
    @EventHandler(Counted, { concurrency: 1 })
    count(steps: number[]) {
      seen.push(steps);
    }
  }
  const [app, raw] = [await bootApp({ providers: [Counter] }), await rawClient()];

  for (const version of [undefined, 2, '3', 4])
    await raw.publish('shop', 'counted', [], { headers: { 'X-Schema-Version': version } });
  await until(() => seen.length === 4);
  await app.get(Publisher).emit(Counted, [0]);

  await expect.poll(() => seen).toEqual([[1, 3], [3], [3], [], [0]]);
});

test('a failed upcast, an upcast result that does not fit, and a bad header each park the message', async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  await app.get(Consumers).subscribe(V2, () => expect.unreachable());
  const parked = async (body: object, version?: unknown) => {
    await raw.send('users', body, { headers: { 'X-Schema-Version': version } });
    return (await raw.take('users.poison')).headers;
  };

  expect(await parked({})).toMatchObject({
    'X-Poison-Reason': 'invalid',
    'X-Poison-Error': expect.stringContaining('upcasting from version 1'),
  });
  expect((await parked({ name: 'old' }, 2))['X-Poison-Error']).toContain('names');
  expect((await parked({ names: [] }, 'v2'))['X-Poison-Error']).toContain('X-Schema-Version');
});

test('a contract without a version neither writes nor reads the header', async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  const Plain = defineQueue('plain');
  await app.get(Publisher).send(Plain, {});
  expect((await raw.take('plain')).headers).not.toHaveProperty('X-Schema-Version');
  const seen: unknown[] = [];
  await app.get(Consumers).subscribe(Plain, (payload) => seen.push(payload));

  await raw.send('plain', { a: 1 }, { headers: { 'X-Schema-Version': 9 } });

  await expect.poll(() => seen).toEqual([{ a: 1 }]);
});

test('a newer message waits for an hour without spending an attempt, is parked, and waits again when it is replayed', async () => {
  class Users {
    @Consumer(V1)
    add(_user: { name: string }, _ctx: MessageContext) {}
  }
  const { app, broker } = await boot({ providers: [Users] });

  await broker.deliver(V2, { names: ['new'] });
  await broker.advance(59 * 60_000);
  expect(broker.poisoned()).toEqual([]);
  await broker.advance(2 * 60_000);

  expect(broker.poisoned()).toMatchObject([
    { reason: 'unhandled', attempt: 1, error: expect.stringContaining('version 2') },
  ]);
  expect(broker.handled()).toEqual([]);
  await app.get(PoisonQueues).replay('users');
  await broker.advance(60_000);
  expect(broker.poisoned()).toHaveLength(1);
});

test('a mistake in version or upcast is named', async () => {
  const publisher = (await bootApp()).get(Publisher);
  const send = (definition: object) => publisher.send(defineQueue('users', definition), {});

  await expect(send({ version: 0 })).rejects.toThrow('version must be a whole number');
  await expect(send({ upcast: { 1: String } })).rejects.toThrow('upcast needs version');
  await expect(send({ version: 2, upcast: { 2: String } })).rejects.toThrow(
    'upcast.2 is not a version below 2',
  );
  await expect(send({ version: 2, upcast: { 1: 'x' } })).rejects.toThrow('upcast.1 must be a function');
});

test.each(['application/octet-stream', 'text/plain'])(
  'JSON that is labelled %s is parsed before it is upcast',
  async (contentType) => {
    const [app, raw] = [await bootApp(), await rawClient()];
    const seen: unknown[] = [];
    await app.get(Consumers).subscribe({ queue: V2 }, (user) => void seen.push(user));

    await raw.send('users', { name: 'Ada Lovelace' }, { contentType });

    await expect.poll(() => seen).toEqual([{ names: ['Ada', 'Lovelace'] }]);
  },
);
