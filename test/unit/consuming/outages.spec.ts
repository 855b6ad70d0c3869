import {
  type MessageContext,
  Outcome,
  type RabbitNotice,
  RabbitMonitor,
  type SubscribeOptions,
} from 'nestjs-warren';
import { TestBroker } from 'nestjs-warren/testing';
import { describe, expect, test } from 'vitest';
import { testLogs } from '../../support/logs.js';
import { boot, fail } from '../../support/memory-app.js';

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
/** The four default delays. */
const RETRIES_MS = 156_000;

/** Instances of one worker on one broker. Its handler fails while `isDown`, and always on a negative number. */
async function workers(options: Partial<SubscribeOptions> = {}, instances = 1) {
  const broker = new TestBroker({ delays: 'frozen', idleTimeoutMs: 120_000 });
  const dependency = { isDown: false, error: new Error('the mail API is down') };
  const handled: number[] = [];
  const attempts = new Map<number, number[]>();
  const handle = (payload: number | number[], ctx: MessageContext | MessageContext[]) => {
    const ids = [payload].flat();
    ids.forEach((id, at) => attempts.set(id, [...(attempts.get(id) ?? []), [ctx].flat()[at]!.attempt]));
    if (dependency.isDown) throw dependency.error;
    if (ids.some((id) => id < 0)) throw new Error('a bad message');
    handled.push(...ids);
  };
  const start = async () => {
    const booted = await boot({}, broker);
    await booted.consumers.subscribe({ queue: 'jobs', name: 'Mailer', ...options }, handle);
    const monitor = booted.app.get(RabbitMonitor);
    const activity: RabbitNotice[] = [];
    monitor.notices$.subscribe((one) => one.type.startsWith('handler-') && activity.push(one));
    return { ...booted, monitor, activity };
  };
  const apps = [await start()];
  while (apps.length < instances) apps.push(await start());
  const { publisher } = await boot({}, broker);
  const send = async (ids: number[]) => {
    for (let at = 0; at < ids.length; at += 500)
      await Promise.all(ids.slice(at, at + 500).map((id) => publisher.send('jobs', id)));
    await broker.idle();
  };
  const parked = () => broker.queued('jobs.poison').map(({ payload }) => payload);
  return { broker, dependency, handled, attempts, apps, first: apps[0]!, start, send, parked, publisher };
}

const range = (count: number, from = 1) => Array.from({ length: count }, (_, at) => from + at);
const sorted = (ids: number[]) => ids.toSorted((a, b) => a - b);

describe('with default options', () => {
  test('ten minutes of outage park none of 2,000 messages on two instances', async () => {
    const { broker, dependency, handled, send, parked } = await workers({}, 2);
    dependency.isDown = true;

    await send(range(2000));
    await broker.advance(10 * MINUTE);
    dependency.isDown = false;
    await broker.advance(2 * MINUTE);

    expect(parked()).toEqual([]);
    expect(sorted(handled)).toEqual(range(2000));
  });

  test.each([
    ['two instances', {}, 2, [-1]],
    ['one key of several', { orderBy: (id: number) => id % 3 }, 1, [-1]],
    ['the only key', { orderBy: () => 'key' }, 1, [-1]],
    ['two keys of several', { orderBy: (id: number) => Math.abs(id) % 5 }, 1, [-1, -2]],
    ['retries in place', { onError: 'retry' as const }, 1, [-1, -2, -3]],
    ['a breaker', { circuitBreaker: true }, 1, [-1]],
  ])(
    'a bad message among good ones is parked after its five attempts: %s',
    async (_, options, count, bad) => {
      const { broker, handled, attempts, send, parked } = await workers(options, count);

      await send([...bad, ...range(40)]);
      await broker.advance(RETRIES_MS - 1);
      expect(parked()).toEqual([]);
      await broker.advance(1);

      expect(parked()).toEqual(bad);
      expect(attempts.get(-1)).toEqual([1, 2, 3, 4, 5]);
      expect(sorted(handled)).toEqual(range(40));
      expect(testLogs().matching('is failing')).toEqual([]);
    },
  );

  test.each([
    [9, 9],
    [10, 0],
  ])('of %i messages that fail, with no success between them, %i are parked', async (count, parkedCount) => {
    const { broker, dependency, send, parked } = await workers();
    dependency.isDown = true;

    await send(range(count));
    await broker.advance(HOUR);

    expect(parked()).toHaveLength(parkedCount);
  });

  test('a message keeps its last attempt at the longest delay, and is parked six hours after its first failure', async () => {
    const { broker, dependency, attempts, send, parked } = await workers();
    dependency.isDown = true;

    await send(range(10));
    await broker.advance(RETRIES_MS + 4 * MINUTE);
    expect(attempts.get(1)).toEqual([1, 2, 3, 4, 5, 5, 5]);
    await broker.advance(6 * HOUR - RETRIES_MS - 4 * MINUTE - 1);
    expect(parked()).toEqual([]);
    await broker.advance(2 * MINUTE);

    expect(parked()).toHaveLength(10);
    const { headers } = broker.queued('jobs.poison')[0]!;
    expect(headers).toMatchObject({ 'X-Poison-Reason': 'attempts-exhausted', 'X-Republish-Count': 5 });
    expect(Object.keys(headers).filter((name) => /Failure-Time|Outage/.test(name))).toEqual([]);
  });

  test('a second bad message in a row holds up the only key for an hour at most', async () => {
    const { broker, handled, send, parked } = await workers({ orderBy: () => 'key' });

    await send([-1, -2, ...range(5)]);
    await broker.advance(RETRIES_MS + HOUR + 2 * MINUTE);

    expect([parked(), handled]).toEqual([[-1, -2], range(5)]);
  });

  test('two keys that fail side by side are not parked after that hour', async () => {
    const { broker, dependency, send, parked } = await workers({ orderBy: (id: number) => id % 2 });
    await send([-1]);
    await broker.advance(RETRIES_MS);
    dependency.isDown = true;

    await send(range(6));
    await broker.advance(2 * HOUR);

    expect(parked()).toEqual([-1]);
  });

  test('a bad message that went through an outage is parked soon after it', async () => {
    const { broker, dependency, handled, send, parked } = await workers();
    dependency.isDown = true;
    await send([...range(20), -1]);
    await broker.advance(10 * MINUTE);

    dependency.isDown = false;
    await broker.advance(4 * MINUTE);

    expect([parked(), sorted(handled)]).toEqual([[-1], range(20)]);
  });

  test('a call that fails just after the first success does not cost its message', async () => {
    const { broker, consumers, publisher } = await boot();
    let failuresLeft = Infinity;
    const handle = (id: number) =>
      id === 0 && failuresLeft < 100 ? undefined : failuresLeft-- > 0 && fail();
    await consumers.subscribe('jobs', handle);
    for (const id of range(20, 0)) await publisher.send('jobs', id);
    await broker.advance(10 * MINUTE);

    failuresLeft = 5;
    await broker.advance(4 * MINUTE);

    expect(broker.poisoned()).toEqual([]);
    expect(broker.handled().filter(({ outcome }) => outcome === 'ack')).toHaveLength(20);
  });

  test('instances that start during an outage park nothing, though none sees ten messages', async () => {
    const { broker, dependency, handled, first, start, send, parked } = await workers();
    dependency.isDown = true;
    await send(range(12));
    await broker.advance(5 * MINUTE);

    await first.app.close();
    await start();
    await start();
    await broker.advance(20 * MINUTE);
    dependency.isDown = false;
    await broker.advance(2 * MINUTE);

    expect([parked(), sorted(handled)]).toEqual([[], range(12)]);
  });

  test('messages that have no id and one body count as different ones', async () => {
    const { broker, consumers } = await boot();
    await consumers.subscribe('jobs', fail);
    const foreign = {
      exchange: '',
      routingKey: 'jobs',
      body: Buffer.from('1'),
      properties: {},
      mandatory: true,
    };

    for (const _ of range(10)) broker.testConnection().host.publish(foreign);
    await broker.advance(10 * MINUTE);

    expect(broker.handled()[0]!.properties.messageId).toBeUndefined();
    expect(broker.poisoned()).toEqual([]);
  });

  test('a handler that asks for its retries by an outcome is failing too', async () => {
    const { broker, consumers, publisher } = await boot();
    await consumers.subscribe('jobs', () => Outcome.republish());

    for (const id of range(10)) await publisher.send('jobs', id);
    await broker.advance(10 * MINUTE);

    expect(broker.poisoned()).toEqual([]);
  });
});

describe('an outage of an hour parks nothing', () => {
  test.each([
    ['three keys', { orderBy: (id: number) => id % 3 }],
    ['many keys', { orderBy: (id: number) => id % 20 }],
    ['three keys and a breaker', { orderBy: (id: number) => id % 3, circuitBreaker: true }],
    ['retries in place', { onError: 'retry' as const }],
    ['two slots that retry in place', { onError: 'retry' as const, concurrency: 2 }],
    ['batches', { batch: { size: 25, waitMs: 0 } }],
    ['batches that retry in place', { batch: { size: 25, waitMs: 0 }, onError: 'retry' as const }],
    ['a breaker', { circuitBreaker: true }],
    ['a breaker that never opens', { circuitBreaker: { failures: 1_000_000 } }],
    ['a stream', { offset: 'first' as const }],
  ])('with %s', async (_, options: Partial<SubscribeOptions>) => {
    const { broker, dependency, handled, send, parked } = await workers(options);
    dependency.isDown = true;

    await send(range(60));
    await broker.advance(HOUR);
    dependency.isDown = false;
    await broker.advance(3 * MINUTE);

    expect([parked(), sorted(handled)]).toEqual([[], range(60)]);
    const keyOf = (id: number) => options.orderBy?.(id, undefined as never) ?? id;
    for (const id of handled) {
      const ofKey = handled.filter((other) => keyOf(other) === keyOf(id));
      expect(ofKey).toEqual(sorted(ofKey));
    }
  });

  test('with one key, when the error says that a peer cannot be reached', async () => {
    const { broker, dependency, handled, send, parked } = await workers({ orderBy: () => 'key' });
    const cause = Object.assign(new Error('connect failed'), { code: 'ECONNREFUSED' });
    Object.assign(dependency, { isDown: true, error: new TypeError('fetch failed', { cause }) });

    await send(range(60));
    await broker.advance(HOUR);
    dependency.isDown = false;
    await broker.advance(2 * MINUTE);

    expect([parked(), handled]).toEqual([[], range(60)]);
  });

  test('but the first message of the only key, when its error could be its own', async () => {
    const { broker, dependency, handled, send, parked } = await workers({ orderBy: () => 'key' });
    dependency.isDown = true;

    await send(range(60));
    await broker.advance(HOUR);
    dependency.isDown = false;
    await broker.advance(2 * MINUTE);

    expect([parked(), handled]).toEqual([[1], range(59, 2)]);
  });

  test('when an ordered handler restarts in the middle of it', async () => {
    const { broker, dependency, handled, first, start, send, parked } = await workers({
      orderBy: (id: number) => id % 2,
    });
    dependency.isDown = true;
    await send(range(30));
    await broker.advance(HOUR / 2);

    await first.app.close();
    await start();
    await broker.advance(HOUR / 2);
    dependency.isDown = false;
    await broker.advance(2 * MINUTE);

    expect([parked(), handled.filter((id) => id % 2 === 0)]).toEqual([[], range(15).map((id) => 2 * id)]);
  });
});

test('a batch with a bad message, among good batches, is parked after its five attempts', async () => {
  const { broker, send, parked } = await workers({ batch: { size: 20, waitMs: 100 } });
  await send([-1, ...range(19)]);

  for (const [at, delayMs] of [1000, 5000, 30_000, 120_000].entries()) {
    await send(range(20, 100 * (at + 1)));
    await broker.advance(delayMs);
  }

  expect(parked()).toHaveLength(20);
  expect(testLogs().matching('is failing')).toEqual([]);
});

test('messages that wait in place go back to the queue before the consumer timeout, and keep their count', async () => {
  const { broker, dependency, attempts, send } = await workers({ orderBy: (id: number) => id % 2 });
  dependency.isDown = true;
  await send(range(10));

  for (const returns of [1, 2, 3]) {
    await broker.advance(25 * MINUTE);
    expect(broker.handled().at(-1)!.headers['x-delivery-count']).toBe(returns);
  }

  expect(new Set(attempts.get(1)!.slice(4))).toEqual(new Set([5]));
});

test('a stated maxAttempts is a fixed limit', async () => {
  const { broker, dependency, send, parked } = await workers({ retry: { maxAttempts: 5 } });
  dependency.isDown = true;

  await send(range(30));
  await broker.advance(RETRIES_MS);

  expect(parked()).toHaveLength(30);
});

test('a failing handler is in the log, the activity and the status, once for each outage', async () => {
  const { broker, dependency, first, send } = await workers();
  dependency.isDown = true;

  await send(range(30));
  await broker.advance(10 * MINUTE);

  const error = 'the mail API is down';
  expect(first.monitor.status()).toMatchObject({
    status: 'up',
    consumers: [{ state: 'consuming', failing: [{ handler: 'Mailer', error, since: expect.any(String) }] }],
  });
  expect(testLogs().lines('error')).toEqual([
    expect.stringContaining(`Mailer on queue "jobs" is failing on every message: ${error}.`),
  ]);
  expect(testLogs().matching('failed on')).toHaveLength(9);
  expect(broker.queued('jobs.warren-failing')).toEqual([]);

  dependency.isDown = false;
  await broker.advance(2 * MINUTE);

  expect(first.monitor.status().consumers[0]).not.toHaveProperty('failing');
  expect(testLogs().matching('is no longer failing')).toHaveLength(1);
  expect(first.activity).toMatchObject([
    { type: 'handler-failing', queue: 'jobs', handler: 'Mailer', error },
    { type: 'handler-recovered', queue: 'jobs', handler: 'Mailer', failures: 240, durationMs: 636_000 },
  ]);
  expect(() => broker.queued('jobs.warren-failing')).toThrow(/NOT_FOUND|no queue/);
});

describe('retry.forMs', () => {
  test.each([
    ['through the broker, on two instances', {}, 2],
    ['in place', { onError: 'retry' as const }, 1],
  ])('retries for that long and then parks, also in an outage: %s', async (_, options, count) => {
    const retry = { forMs: HOUR, delaysMs: [MINUTE] };
    const { broker, dependency, attempts, send, parked } = await workers({ retry, ...options }, count);
    dependency.isDown = true;

    await send(range(10));
    await broker.advance(HOUR - 1);
    expect(parked()).toEqual([]);
    await broker.advance(1);

    expect(parked()).toHaveLength(10);
    expect(attempts.get(1)).toEqual(range(61));
  });

  test.each([
    [{ forMs: HOUR, maxAttempts: 3 }, 3],
    [{ forMs: 2000, maxAttempts: 100 }, 3],
    [{ forMs: '4000' as const }, 5],
  ])('%o ends after %i attempts', async (limits, count) => {
    const { broker, attempts, send, parked } = await workers({
      retry: { ...limits, delaysMs: [1000] } as never,
    });

    await send([-1]);
    await broker.skipDelays();

    expect([parked(), attempts.get(-1)]).toEqual([[-1], range(count)]);
  });

  test.each([0, -1, 'soon', Infinity])('of %s is refused', async (forMs) => {
    await expect(workers({ retry: { forMs: forMs as number } })).rejects.toThrow(/retry\.forMs must be/);
  });
});

test.each([
  ['without order', {}],
  ['with orderBy', { orderBy: () => 'key' }],
])('the probes of a circuit breaker park messages after retry.forMs, %s', async (_, options) => {
  const { broker, dependency, handled, send, parked } = await workers({
    ...options,
    concurrency: 1,
    retry: { forMs: 5 * MINUTE },
    circuitBreaker: { failures: 1, cooldownMs: MINUTE },
  });
  dependency.isDown = true;

  await send([1, 2]);
  await broker.advance(4 * MINUTE);
  expect(parked()).toEqual([]);
  await broker.advance(11 * MINUTE);
  expect(sorted(parked() as number[])).toEqual([1, 2]);

  dependency.isDown = false;
  await send([3]);
  await broker.advance(2 * MINUTE);
  expect(handled).toEqual([3]);
});
