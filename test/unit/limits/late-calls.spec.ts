import type { MessageContext, RabbitMiddleware } from 'nestjs-warren';
import { defineLimit, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { TestBroker } from 'nestjs-warren/testing';
import { expect, test } from 'vitest';
import { fromStore } from '../../../lib/persistence/module/stores.js';
import { DatabaseClient } from '../../../scripts/simulation/database/store/client.js';
import { memoryStore } from '../../../scripts/simulation/database/store/memory-store.js';
import { DatabaseServer } from '../../../scripts/simulation/database/store/server.js';
import { boot } from '../../support/memory-app.js';
import { gate } from '../../support/store-rig.js';
import { TestClock } from '../../support/test-clock.js';
import { until } from '../../support/until.js';

const PER_MS = 400;
/** The times of a shared limit are whole milliseconds. */
const ROUNDING_MS = 1;

interface Delays {
  begin?: () => unknown;
  post?: () => unknown;
  /** Stands for all that may wait before the call, such as a guard or a pipe. */
  hook?: () => unknown;
  /** Sees what the hook gets back. */
  ended?: (result: unknown) => unknown;
}

/** Instances on one clock and one database. The tests only set a least time between calls, which no stall can break. */
function cluster() {
  const clock = new TestClock();
  const server = new DatabaseServer(clock);
  const calls: { at: number; attempt: number }[] = [];
  const handle = (_: unknown, ctx: MessageContext | MessageContext[]) =>
    void calls.push({ at: clock.elapsed(), attempt: [ctx].flat()[0]!.attempt });

  async function add(options: object, delays: Delays = {}) {
    const process = { name: 'test', clock, isAlive: true, enter: (task: () => void) => task() };
    const database = fromStore(() => {
      const store = memoryStore(new DatabaseClient(server, process, { poolSize: 10, latencyMs: 0 }), 0);
      const { transactions, limits } = store;
      const [run, post] = [transactions.run.bind(transactions), limits.post.bind(limits)];
      transactions.run = async (terms, work) => (await delays.begin?.(), run(terms, work));
      limits.post = async (name, note) => (await delays.post?.(), post(name, note));
      return store;
    });
    const imports = [RabbitOutboxModule.forRoot({ database, relay: false })];
    const around: RabbitMiddleware['around'] = async (_, next) => {
      await delays.hook?.();
      const result = await next();
      delays.ended?.(result);
      return result;
    };
    const middleware = delays.hook || delays.ended ? [{ around }] : [];
    const broker = new TestBroker({ delays: 'real' }, clock);
    const { consumers, publisher } = await boot({ imports, options: { middleware } }, broker);
    await consumers.subscribe({ queue: 'charges', inbox: true, ...options }, handle);
    return (messageId: string) => publisher.send('charges', {}, { messageId });
  }

  /** The shortest time that holds one call more than `max`. */
  const leastSpanMs = (max: number) =>
    Math.min(...calls.slice(max).map(({ at }, index) => at - calls[index]!.at)) + ROUNDING_MS;
  return { clock, add, calls, leastSpanMs };
}

const limits = (max: number) => [
  { kind: 'rateLimit', options: { rateLimit: { max, perMs: PER_MS } } },
  { kind: 'shared limit', options: { limit: defineLimit('psp', { max, perMs: PER_MS }) } },
];

test.each(limits(2))('a $kind holds for the calls when one transaction opens late', async ({ options }) => {
  const { clock, add, calls, leastSpanMs } = cluster();
  let begun = 0;
  const send = await add(options, { begin: () => ++begun === 1 && clock.sleep(0.9 * PER_MS) });

  for (const id of 'abcd') await send(id);
  await until(() => calls.length === 4);

  expect(leastSpanMs(2)).toBeGreaterThanOrEqual(PER_MS);
});

test.each(limits(2))(
  'a $kind holds for the calls when one hook waits, with no inbox',
  async ({ options }) => {
    const { clock, add, calls, leastSpanMs } = cluster();
    let hooked = 0;
    const send = await add(
      { ...options, inbox: false },
      { hook: () => ++hooked === 1 && clock.sleep(0.9 * PER_MS) },
    );

    for (const id of 'abcd') await send(id);
    await until(() => calls.length === 4);

    expect(leastSpanMs(2)).toBeGreaterThanOrEqual(PER_MS);
  },
);

test.each([
  ['hook', { inbox: false }],
  ['begin', {}],
])(
  'a %s that blocks the event loop for longer than a grant runs once for each message',
  async (slowStep, others) => {
    const { clock, add, calls, leastSpanMs } = cluster();
    let runs = 0;
    const block = () => (runs++, clock.block(300));
    const send = await add({ ...limits(3)[1]!.options, ...others }, { [slowStep]: block });
    await send('first');
    await until(() => calls.length === 1);
    runs = 0;

    await Promise.all('abcdef'.split('').map(send));
    await until(() => calls.length === 7);

    expect(runs).toBe(6);
    expect(leastSpanMs(3)).toBeGreaterThanOrEqual(PER_MS);
  },
);

test.each(limits(1))('a $kind goes on after an attempt that calls no handler', async ({ options }) => {
  const { add, calls } = cluster();
  const send = await add({ ...options, concurrency: 1 });

  for (const id of 'aab') await send(id);

  await until(() => calls.length === 2);
});

test('another instance leaves room for a call whose transaction takes several windows to open', async () => {
  const { clock, add, calls, leastSpanMs } = cluster();
  const { options } = limits(1)[1]!;
  let begun = 0;
  const sendToSlow = await add(options, { begin: () => ++begun === 1 && clock.sleep(2.5 * PER_MS) });
  const sendToOther = await add(options);

  await sendToSlow('a');
  await until(() => begun);
  for (const id of 'bc') await sendToOther(id);
  await until(() => calls.length === 3);

  expect(leastSpanMs(1)).toBeGreaterThanOrEqual(PER_MS);
});

test('an attempt with no inbox passes its hook once, and calls its handler while its instance is cut off', async () => {
  const { clock, add, calls } = cluster();
  const network = gate();
  let hooks = 0;
  const send = await add(
    { ...limits(1)[1]!.options, inbox: false },
    { hook: () => (hooks++, clock.sleep(PER_MS)), post: () => hooks > 0 && network.opened },
  );

  await send('a');
  await until(() => calls.length === 1);
  network.open();

  expect(hooks).toBe(1);
});

test('a blocking step runs once although its transaction fills the pool, and so slows the posts', async () => {
  const { clock, add, calls } = cluster();
  let runs = 0;
  const send = await add(limits(9)[1]!.options, {
    begin: () => (runs++, clock.block(600)),
    post: () => runs > 0 && calls.length === 0 && clock.sleep(450),
  });

  await send('a');
  await until(() => calls.length === 1);

  expect(runs).toBe(1);
});

test('a transaction does not stay open for a grant that always comes too late', async () => {
  const { clock, add, calls } = cluster();
  const limit = defineLimit('psp', { max: 9, perMs: PER_MS, leaseMs: 1000 });
  let isSlow = false;
  const outcomes: unknown[] = [];
  const send = await add(
    { limit, timeoutMs: 0 },
    {
      begin: () => outcomes.length === 0 && ((isSlow = true), clock.sleep(PER_MS)),
      post: () => isSlow && clock.sleep(450),
      ended: (outcome) => ((isSlow = false), outcomes.push(outcome)),
    },
  );

  await send('a');
  await until(() => calls.length === 1);

  expect(outcomes[0]).toMatchObject({ kind: 'retry' });
  expect(calls[0]!.attempt).toBe(1);
});

test.each([{}, { batch: { size: 2, waitMs: 1 } }])(
  'a call whose place went to another instance while its transaction opened runs later, uncounted, with %j',
  async (others) => {
    const { add, calls, leastSpanMs } = cluster();
    const { options } = limits(1)[1]!;
    const network = gate();
    let isCutOff = false;
    const sendToCutOff = await add(
      { ...options, ...others },
      { begin: () => ((isCutOff = true), network.opened), post: () => isCutOff && network.opened },
    );
    const sendToOther = await add(options);

    await sendToCutOff('a');
    await until(() => isCutOff);
    await sendToOther('b');
    await until(() => calls.length === 1);
    network.open();
    await until(() => calls.length === 2);

    expect(leastSpanMs(1)).toBeGreaterThanOrEqual(PER_MS);
    expect(calls.map(({ attempt }) => attempt)).toEqual([1, 1]);
  },
);
