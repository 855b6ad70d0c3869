import { setImmediate } from 'node:timers/promises';
import { afterAll, expect, test, vi } from 'vitest';

// The library reads the heap's size as it loads, so this file has a copy of its own.
vi.resetModules();
vi.doMock('node:v8', async (original) => ({
  ...(await original<object>()),
  getHeapStatistics: () => ({ heap_size_limit: 64 * 1024 * 1024 }),
}));
const { boot } = await import('../../support/memory-app.js');
afterAll(() => {
  vi.doUnmock('node:v8');
  vi.resetModules();
});

/** Two of these do not fit in a quarter of that heap. */
const heavy = (id: number) => ({ id, rows: Array.from({ length: 45_000 }, () => ({})) });
type Body = { id: number };

async function run(options: object, body: (id: number) => Body) {
  const { broker, publisher, consumers } = await boot();
  const ids: number[] = [];
  let [held, most] = [0, 0];
  await consumers.subscribe({ queue: 'jobs', ...options }, async (given: Body | Body[]) => {
    const bodies = [given].flat();
    most = Math.max(most, (held += bodies.length));
    ids.push(...bodies.map(({ id }) => id));
    for (let turn = 0; turn < 20; turn++) await setImmediate();
    held -= bodies.length;
  });
  await consumers.pause('jobs');
  for (const id of [0, 1, 2, 3]) await publisher.send('jobs', body(id));
  await consumers.resume('jobs');
  await broker.advance(1000);
  await broker.idle();
  return { ids, most };
}

const KINDS = {
  plain: {},
  ordered: { orderBy: ({ id }: Body) => id },
  batch: { batch: { size: 4, waitMs: 100 } },
};

test.each(Object.entries(KINDS))('heavy bodies take turns, and others do not: %s', async (_, options) => {
  const ids = [0, 1, 2, 3];
  expect(await run(options, heavy)).toEqual({ ids, most: 1 });
  expect(await run(options, (id) => ({ id, text: 'x'.repeat(200_000) }))).toEqual({ ids, most: 4 });
});

test('a handler that holds a heavy body can wait for another handler of one', async () => {
  const { broker, publisher, consumers } = await boot();
  let finish = () => {};
  const finished = new Promise<void>((resolve) => (finish = resolve));
  await consumers.subscribe({ queue: 'inner' }, () => finish());
  await consumers.subscribe({ queue: 'outer' }, async () => {
    await publisher.send('inner', heavy(1));
    await finished;
  });
  await publisher.send('outer', heavy(0));
  await broker.idle();

  expect([broker.handled('outer').length, broker.handled('inner').length]).toEqual([1, 1]);
});
