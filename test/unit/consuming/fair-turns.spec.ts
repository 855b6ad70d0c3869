import {
  type ConsumerOptions,
  type MessageContext,
  Outcome,
  RabbitAdmin,
  RabbitMonitor,
} from 'nestjs-warren';
import { TestBroker } from 'nestjs-warren/testing';
import { expect, test } from 'vitest';
import { boot } from '../../support/memory-app.js';
import { TestClock } from '../../support/test-clock.js';

interface Job {
  id: number;
  key: string;
}

const fairBy = (job: Job) => job.key;
const rateLimit = { max: 5, perMs: 1000 };
const DEAD_LETTERS = { queueOptions: { arguments: { 'x-dead-letter-exchange': 'dead' } } };

/** An app that starts five jobs a second. */
async function start(
  options: ConsumerOptions = {},
  answer: (job: Job, ctx: MessageContext) => unknown = () => {},
  broker = new TestBroker({ delays: 'frozen', idleTimeoutMs: 30_000 }),
) {
  const { app, publisher, consumers } = await boot({}, broker);
  const seen: (Job & { ctx: MessageContext })[] = [];
  await consumers.subscribe(
    { queue: 'jobs', name: 'jobs', fairBy, rateLimit, concurrency: 2, ...options },
    (job: Job, ctx: MessageContext) => (seen.push({ ...job, ctx }), answer(job, ctx)),
  );
  let id = 0;
  const send = (key: string, count: number, extra = {}) =>
    Promise.all(
      Array.from({ length: count }, () =>
        publisher.send('jobs', { id: ++id, key }, { messageId: `m${id}`, ...extra }),
      ),
    );
  const deferred = () => broker.queued('jobs').filter(({ routingKey }) => routingKey !== 'jobs');
  const status = () => app.get(RabbitMonitor).status().consumers[0]!;
  return { app, broker, consumers, seen, send, deferred, status };
}

const ids = (jobs: Job[]) => jobs.map(({ id }) => id).sort((a, b) => a - b);
const upTo = (count: number) => Array.from({ length: count }, (_, at) => at + 1);

test("a quiet key's job passes a busy key's backlog, whose jobs keep what they came with", async () => {
  const { broker, seen, send, deferred, status } = await start();
  await send('busy', 150, { headers: { tenant: 't' }, expirationMs: 600_000 });
  await send('quiet', 1);

  await broker.advance(1000);
  expect(status().fairTurns).toEqual({ state: 'deferring' });
  await broker.advance(3000);

  expect(seen.map(({ key }) => key)).toContain('quiet');
  expect(deferred().length).toBeGreaterThan(100);
  expect(status().fairTurns).toEqual({ state: 'ready' });
  expect(seen).toHaveLength(25);
  await broker.skipDelays();
  expect(ids(seen)).toEqual(upTo(151));
  expect(seen.find(({ id }) => id === 150)!.ctx).toMatchObject({
    messageId: 'm150',
    queue: 'jobs',
    exchange: '',
    routingKey: 'jobs',
    attempt: 1,
    headers: { tenant: 't' },
    properties: { expiration: '600000' },
  });
});

test('a backlog of under five seconds keeps its order, and no key is asked for', async () => {
  let asked = 0;
  const { broker, seen, send } = await start({ fairBy: () => asked++ });
  await send('busy', 25);

  await broker.skipDelays();

  expect(seen.map(({ id }) => id)).toEqual(upTo(25));
  expect(asked).toBe(0);
});

test('two busy keys and a small burst take turns', async () => {
  const { broker, seen, send } = await start();
  await send('a', 120);
  await send('b', 120);
  await send('c', 8);

  await broker.advance(36_000);

  const count = (key: string) => seen.filter((job) => job.key === key).length;
  expect(count('c')).toBe(8);
  expect(Math.min(count('a'), count('b'))).toBeGreaterThan(70);
});

test('a deferred job is retried through its work queue, and parked or dead-lettered from there', async () => {
  const retry = { maxAttempts: 2, delaysMs: [100] };
  const { broker, seen, send } = await start({ retry, ...DEAD_LETTERS }, ({ id }) => {
    if (id === 79) throw new Error('no');
    return id === 80 ? Outcome.reject() : undefined;
  });
  broker.declare({
    exchanges: [{ name: 'dead' }],
    queues: [{ name: 'dead' }],
    bindings: [{ exchange: 'dead', queue: 'dead', routingKey: 'jobs' }],
  });
  await send('busy', 80);
  await send('busy', 1, { expirationMs: 3000 });

  await broker.skipDelays();

  expect(ids(seen)).toEqual([...upTo(79), 79, 80]);
  expect(broker.poisoned()).toMatchObject([{ queue: 'jobs', attempt: 2, payload: { id: 79 } }]);
  expect(ids(broker.queued('dead').map(({ payload }) => payload))).toEqual([80, 81]);
});

test('a pause covers the deferred queues, and they are drained after the option is removed', async () => {
  const clock = new TestClock();
  const first = await start(
    {},
    undefined,
    new TestBroker({ delays: 'frozen', idleTimeoutMs: 30_000 }, clock),
  );
  const { broker } = first;
  await first.send('busy', 80);
  await broker.advance(2000);
  await first.consumers.pause('jobs');
  await broker.advance(2000);
  const [handled, left] = [first.seen.length, first.deferred().length];
  await broker.advance(5000);
  expect([first.seen.length, broker.queued('jobs').length]).toEqual([handled, 80 - handled]);
  expect(left).toBeGreaterThan(50);
  await first.app.close();

  const second = await start({ fairBy: undefined, rateLimit: undefined }, undefined, broker);
  await clock.advance(3000, () => broker.idle());

  expect(ids([...first.seen, ...second.seen])).toEqual(upTo(80));
});

test.each([
  ['pull', undefined],
  ['a consumer with fairBy: false that may not declare', { fairBy: false, declare: 'off' } as const],
])('%s drains the deferred queues', async (_, options) => {
  const clock = new TestClock();
  const broker = new TestBroker({ delays: 'frozen', idleTimeoutMs: 30_000 }, clock);
  const { consumers, seen, send, deferred } = await start({}, undefined, broker);
  await send('busy', 70);
  await broker.advance(2000);
  await consumers.stop('jobs');
  expect(deferred().length).toBeGreaterThan(20);
  const rest: Job[] = [];

  if (options) {
    await consumers.subscribe({ queue: 'jobs', name: 'rest', ...options }, (job: Job) => void rest.push(job));
    await clock.advance(3000, () => broker.idle());
  } else for (let one; (one = await consumers.pull<Job>('jobs')); await one.settle()) rest.push(one.payload);

  expect(ids([...seen, ...rest])).toEqual(upTo(70));
});

test('turns are still fair after the work queue was deleted under a running handler', async () => {
  let finish!: () => void;
  const running = new Promise<void>((resolve) => (finish = resolve));
  const { app, broker, seen, send, deferred, status } = await start({}, ({ id }) =>
    id === 1 ? running : undefined,
  );
  await send('first', 1);
  await expect.poll(() => seen).toHaveLength(1);
  await app.get(RabbitAdmin).deleteQueue('jobs');
  await expect.poll(() => app.logs.lines('log').join()).toContain('is consuming from "jobs" again');
  finish();

  await send('busy', 100);
  await broker.advance(3000);

  expect(deferred().length).toBeGreaterThan(50);
  expect(status().state).toBe('consuming');
});

test('a stored pause covers the deferred queues until it is lifted', async () => {
  const { broker, consumers, seen, send, deferred } = await start();
  await send('busy', 60);
  await broker.advance(2000);
  await consumers.pause('jobs', { everywhere: true });
  const handled = seen.length;

  await broker.advance(5000);
  expect(seen).toHaveLength(handled);
  expect(deferred().length).toBeGreaterThan(30);

  await consumers.resume('jobs', { everywhere: true });
  await broker.skipDelays();
  expect(ids(seen)).toEqual(upTo(60));
});

test('the jobs for which the key function throws share one key, and that is logged once', async () => {
  const throwing = ({ key }: Job) => (key === 'busy' ? JSON.parse('{') : key);
  const { app, broker, seen, send } = await start({ fairBy: throwing });
  await send('busy', 80);
  await send('quiet', 1);

  await broker.skipDelays();

  expect(seen.findIndex(({ key }) => key === 'quiet')).toBeLessThan(25);
  expect(ids(seen)).toEqual(upTo(81));
  expect(app.logs.lines('error')).toEqual([expect.stringContaining('The fairBy of jobs failed')]);
});

test.each([
  [{ singleActiveConsumer: true }, 'singleActiveConsumer'],
  [{ autoDelete: true }, 'would outlive'],
  [{ arguments: { 'x-max-length': 5 } }, 'length limit'],
])('fairBy is refused on a queue with %j', async (queueOptions, reason) => {
  await expect(start({ queueOptions })).rejects.toThrow(reason);
});
