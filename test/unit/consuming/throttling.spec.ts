import { Consumer, Outcome, RabbitMonitor, RpcHandler, type SubscribeOptions } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { boot, fail } from '../../support/memory-app.js';
import { recorder } from '../../support/recorder.js';

const HOUR = 3_600_000;
const asyncPredicate = (async () => false).bind(undefined) as never;

async function consume(options: Partial<SubscribeOptions>, count: number, handle: (payload: any) => unknown) {
  const booted = await boot();
  const calls: { payload: any; redelivered: boolean }[] = [];
  await booted.consumers.subscribe({ queue: 'jobs', ...options }, (payload: unknown, ctx) => {
    calls.push({ payload, redelivered: ctx.redelivered });
    return handle(payload);
  });
  await Promise.all(Array.from({ length: count }, (_, id) => booted.publisher.send('jobs', id)));
  await booted.broker.idle();
  const status = () => booted.app.get(RabbitMonitor).status().consumers[0];
  return { ...booted, calls, status };
}

describe('a rate limit', () => {
  test.each([
    ['a second', 1000, {}],
    ['an hour', HOUR, {}],
    ['an hour, in order', HOUR, { orderBy: () => 'key' }],
    ['an hour, on a stream', HOUR, { concurrency: 1, offset: 'first' as const }],
  ])('of three in %s moves with advance', async (_, perMs, style) => {
    const { broker, calls } = await consume({ rateLimit: { max: 3, perMs }, ...style }, 8, () => {});
    expect(calls).toHaveLength(3);

    await broker.advance(perMs - 1);
    expect(calls).toHaveLength(3);
    await broker.advance(1);
    expect(calls).toHaveLength(6);
    await broker.advance(perMs);
    expect(calls.map(({ payload }) => payload)).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
  });

  test('counts a batch as one start', async () => {
    const options = { rateLimit: { max: 1, perMs: 1000 }, batch: { size: 4, waitMs: 10 } };
    const { broker, calls } = await consume(options, 8, () => {});

    await broker.advance(999);
    expect(calls).toHaveLength(1);
    await broker.advance(1);
    expect(calls.map(({ payload }) => payload.length)).toEqual([4, 4]);
  });

  test('that requeues a message between its attempts in place does not restart their count', async () => {
    const options = {
      rateLimit: { max: 1, perMs: HOUR },
      onError: 'retry',
      retry: { maxAttempts: 3 },
    } as const;
    const { broker, calls } = await consume(options, 1, fail);

    await broker.advance(5 * HOUR);

    expect([calls.length, broker.poisoned().length]).toEqual([3, 1]);
  });

  test('is shared by the handlers of a queue', async () => {
    const rateLimit = { max: 1, perMs: 1000 };
    const on = (key: string) =>
      recorder(
        Consumer({ queue: 'feed', rateLimit, bindings: [{ exchange: 'news', routingKeys: [key] }] }),
        undefined,
        key,
      );
    const { broker, publisher } = await boot({ providers: [on('a'), on('b')] });

    for (const key of ['a', 'b']) await publisher.publish('news', key, 1);
    await broker.idle();
    expect(broker.handled()).toHaveLength(1);
    await broker.advance(1000);
    expect(broker.handled()).toHaveLength(2);
  });
});

describe('a circuit breaker', () => {
  const touchy = { failures: 1, cooldownMs: 1000 };

  test.each([
    ['single messages', {}],
    ['batches', { batch: { size: 3, waitMs: 0 } }],
    ['a stream', { offset: 'first' as const }],
  ])('on %s tries once in each cooldown that advance passes', async (_, style) => {
    let isUp = false;
    const options = { concurrency: 1, circuitBreaker: touchy, retry: { delaysMs: [10] }, ...style };
    const { broker, calls, status } = await consume(options, 6, () => (isUp ? undefined : fail()));
    // The first rounds of probes search the messages that have not been tried.
    await broker.advance(5000);
    const before = calls.length;

    await broker.advance(10_000);
    expect([calls.length - before, status()?.circuit]).toEqual([10, 'open']);

    isUp = true;
    await broker.advance(1100);
    const acked = broker.handled().filter(({ outcome }) => outcome === 'ack');
    expect([acked.length, status()?.circuit, broker.poisoned()]).toEqual([6, 'closed', []]);
  });

  test('returns an ordered probe to the queue before a consumer timeout could strike', async () => {
    const options = {
      orderBy: () => 'key',
      circuitBreaker: { failures: 1, cooldownMs: HOUR / 10, maxProbes: 6 },
    };
    const { broker, calls } = await consume(
      { ...options, retry: { maxAttempts: 2, delaysMs: [1] } },
      2,
      fail,
    );

    await broker.advance(HOUR * 0.75);

    const first = calls.filter(({ payload }) => payload === 0);
    expect([first.length, first.at(-1)?.redelivered]).toEqual([8, true]);
    expect(broker.poisoned()).toHaveLength(1);
  });

  test("never undoes an operator's pause", async () => {
    const { broker, calls, consumers, status } = await consume(
      { concurrency: 1, circuitBreaker: touchy },
      3,
      fail,
    );

    await consumers.pause('jobs');
    await broker.advance(10_000);
    expect([calls.length, status()?.state]).toEqual([1, 'paused']);

    await consumers.resume('jobs');
    await broker.idle();
    expect(calls).toHaveLength(2);
  });

  test.each<[string, Partial<SubscribeOptions>, () => unknown]>([
    ['an outcome that the handler chose', {}, () => Outcome.republish()],
    ['an invalid message', { payload: String, contentType: 'application/json' }, () => {}],
    ['an error that when turns down', { circuitBreaker: { ...touchy, when: () => false } }, fail],
  ])('is not opened by %s', async (_, options, handle) => {
    const { broker, status } = await consume({ circuitBreaker: touchy, ...options }, 3, handle);

    await broker.skipDelays();

    expect([status()?.circuit, broker.poisoned().length]).toEqual(['closed', 3]);
  });

  test('counts only failures in a row', async () => {
    const options = { concurrency: 1, circuitBreaker: { failures: 2 } };
    const { calls, status } = await consume(options, 9, (id) => (id % 2 === 0 ? fail() : undefined));

    expect([calls.length, status()?.circuit]).toEqual([9, 'closed']);
  });
});

describe('retry.only and retry.except', () => {
  test.each<[string, SubscribeOptions['retry'], number]>([
    ['only, with a base class', { only: [Error] }, 5],
    ['only, with another class', { only: [TypeError] }, 1],
    ['only, with a predicate', { only: (error) => error.message === 'yes' }, 1],
    ['except, with a predicate', { except: (error) => error.message === 'no' }, 1],
    ['except, with a predicate that throws', { except: (error) => error.response.status === 400 }, 5],
    [
      'except, with a predicate that returns a promise',
      { except: (() => Promise.resolve(false)) as never },
      5,
    ],
    ['except, with a predicate whose promise rejects', { except: (() => fail()) as never }, 5],
  ])('%s', async (_, retry, attempts) => {
    const { broker, calls } = await consume({ retry }, 1, fail);

    await broker.skipDelays();

    expect([calls.length, broker.poisoned().length]).toEqual([attempts, 1]);
  });
});

test.each<[string, unknown[]]>([
  ['remove autoDelete', [Consumer({ queue: 'a', circuitBreaker: true, queueOptions: { autoDelete: true } })]],
  ['rateLimit.perMs is missing', [Consumer({ queue: 'a', rateLimit: { max: 1 } as never })]],
  ['a list of error classes', [Consumer({ queue: 'a', retry: { only: ['TypeError'] as never } })]],
  ['retry.only must not be async', [Consumer({ queue: 'a', retry: { only: asyncPredicate } })]],
  ['retry.except must not be async', [Consumer({ queue: 'a', retry: { except: asyncPredicate } })]],
  ['when must not be async', [Consumer({ queue: 'a', circuitBreaker: { when: asyncPredicate } })]],
  ['answered and not retried', [RpcHandler({ queue: 'a', retry: { except: [Error] } })]],
  ['set orderBy', [Consumer({ queue: 'a', abandonAfterMs: 1 })]],
  ['differ in circuitBreaker', [Consumer({ queue: 'a', circuitBreaker: true }), Consumer({ queue: 'a' })]],
  [
    'both kinds of handler',
    [Consumer({ queue: 'a', circuitBreaker: true }), RpcHandler({ queue: 'a', circuitBreaker: true })],
  ],
])('boot says "%s"', async (problem, decorators) => {
  const providers = decorators.map((decorator, at) => recorder(decorator as never, undefined, `Worker${at}`));

  await expect(boot({ providers })).rejects.toThrow(problem);
});
