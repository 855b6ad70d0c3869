import { Injectable, Logger } from '@nestjs/common';
import { Outcome, RpcHandler } from 'nestjs-warren';
import { map } from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { testLogs } from '../../support/logs.js';
import { boot, Emails, fail, payloads } from '../../support/memory-app.js';
import { TestClock } from '../../support/test-clock.js';

const once = { retry: { maxAttempts: 1 } };
const never = () => new Promise<never>(() => {});
const broken = (): never => {
  throw new Error('broken');
};

describe('a handler', () => {
  test.each([
    ['has no message', Object.assign(new Error(), { message: undefined, stack: 'Error: x is undefined' })],
    ['has a message that throws', Object.defineProperty(new Error('x'), 'message', { get: broken })],
    ['lists no errors', Object.assign(new AggregateError([]), { errors: undefined })],
  ])('that throws an error which %s has its message parked', async (_, error) => {
    const { broker, consumers } = await boot({}, { idleTimeoutMs: 10_000 });
    await consumers.subscribe({ queue: 'jobs', ...once }, () => Promise.reject(error));

    await broker.deliver('jobs', 1);
    expect(broker.poisoned()).toMatchObject([{ reason: 'attempts-exhausted' }]);
  });

  test('has its message parked even when the logger throws', async () => {
    const { broker, consumers } = await boot({}, { idleTimeoutMs: 10_000 });
    await consumers.subscribe({ queue: 'jobs', ...once }, fail);
    Logger.overrideLogger({ log: broken, warn: broken, error: broken });

    await broker.deliver('jobs', 1);
    expect(broker.queued('jobs.poison')).toHaveLength(1);
  });

  test.each([
    ['Outcome.retry without calling it', () => Reflect.get(Outcome, 'retry'), 'Outcome.retry()'],
    ['a bare delay', () => Outcome.retry(5000 as never), 'takes { delayMs, counted }'],
    [
      'a misspelt option',
      () => Outcome.republish({ delay: 5 } as never),
      'takes { delayMs, counted, headers }',
    ],
  ])('that returns %s fails, and is told why', async (_, handler, words) => {
    const { broker, consumers } = await boot();
    await consumers.subscribe({ queue: 'jobs', ...once }, handler);

    await broker.deliver('jobs', 1);
    expect(broker.poisoned()).toMatchObject([{ error: expect.stringContaining(words) }]);
  });

  test('that yields without ever waiting still times out', async () => {
    const { broker, consumers } = await boot();
    let ranOut = false;
    await consumers.subscribe({ queue: 'jobs', timeoutMs: 1, ...once }, async function* () {
      for (let count = 0; count < 300_000; count++) yield count;
      ranOut = true;
    });

    await broker.deliver('jobs', 1);
    expect([ranOut, broker.poisoned().length]).toEqual([false, 1]);
  });
});

describe('a batch handler', () => {
  test('that returns a promise for each message has each settled by its own', async () => {
    const { broker, consumers, publisher } = await boot();
    const work = async (job: number) => (job === 1 ? undefined : job === 2 ? fail() : Outcome.poison('odd'));
    await consumers.subscribe(
      { queue: 'jobs', batch: { size: 3, waitMs: 1000 }, ...once },
      (jobs: number[]) => jobs.map(work),
    );

    for (const job of [1, 2, 3]) await publisher.send('jobs', job);
    await broker.idle();
    expect(broker.poisoned()).toMatchObject([
      { payload: 2, reason: 'attempts-exhausted' },
      { payload: 3, reason: 'handler' },
    ]);
  });

  test('can stop its own consumer, and its batch is still acked', async () => {
    const { broker, consumers } = await boot({
      options: { shutdownTimeoutMs: 3000 },
      clock: new TestClock(),
    });
    await consumers.subscribe({ queue: 'jobs', batch: { size: 1, waitMs: 0 } }, () => consumers.stop('jobs'));

    await broker.deliver('jobs', 1);
    await consumers.stop('jobs');
    expect(broker.queued('jobs')).toEqual([]);
  });
});

describe('a correlation strategy', () => {
  test.each([broken, fail])('that fails gives way to the default, and is logged once', async (strategy) => {
    const correlation = { read: strategy as never, create: strategy as never };
    const { broker, consumers, publisher } = await boot({ options: { correlation } });
    await consumers.subscribe('jobs', () => publisher.send(Emails, { text: 'hi' }));

    await publisher.send('jobs', 1, { correlationId: 'first' });
    await publisher.send('jobs', 2, { messageId: 'second' });
    await broker.idle();
    expect(broker.queued(Emails).map(({ properties }) => properties.correlationId)).toEqual([
      'first',
      'second',
    ]);
    expect(testLogs().matching('correlation.read')).toHaveLength(1);
  });
});

describe('a codec', () => {
  test('that is asynchronous is named as the cause', async () => {
    const codecs = [{ contentTypes: ['application/avro'], encode: fail as never, decode: fail }];
    const { broker, consumers, publisher } = await boot({ options: { codecs } });
    const avro = { contentType: 'application/avro' };
    await consumers.subscribe({ queue: 'jobs', payload: z.object({}) }, () => {});

    await expect(publisher.send('jobs', {}, avro)).rejects.toThrow('synchronous');
    await publisher.send('jobs', Buffer.from('x'), avro);
    await broker.idle();
    expect(broker.poisoned()).toMatchObject([{ error: expect.stringContaining('synchronous') }]);
  });

  test('that cannot write a failure reply has the request parked', async () => {
    @Injectable()
    class Sums {
      @RpcHandler({ queue: 'sum' })
      sum() {
        return fail();
      }
    }
    const codecs = [{ contentTypes: ['application/json'], encode: broken, decode: () => 1 }];
    const { broker, publisher } = await boot(
      { providers: [Sums], options: { codecs } },
      { idleTimeoutMs: 10_000 },
    );

    await publisher.send('sum', 'text', { replyTo: 'replies' });
    await broker.idle();
    expect(payloads(broker.poisoned())).toEqual(['text']);
  });
});

describe('a publish', () => {
  test('of a promise is refused, not sent as an empty object', async () => {
    const { publisher } = await boot();

    await expect(publisher.send(Emails, Promise.resolve({ text: 'hi' }) as never)).rejects.toMatchObject({
      code: 'INVALID_MESSAGE',
      message: expect.stringContaining('await it'),
    });
  });

  test('whose subscriber has no error callback logs its failure', async () => {
    const { publisher } = await boot();

    publisher.send('nowhere', 1).subscribe();
    publisher.send('nowhere', 2).subscribe({ next() {} });
    publisher
      .send('nowhere', 3)
      .pipe(map(({ messageId }) => messageId))
      .subscribe(() => {});
    await expect.poll(() => testLogs().matching('UNROUTABLE'), { timeout: 10_000 }).toHaveLength(3);
  });

  test('that comes after its transaction has ended is logged', async () => {
    const { publisher } = await boot();
    const ended = await publisher.transaction((transaction) => transaction);

    void ended.send(Emails, { text: 'late' });
    await expect.poll(() => testLogs().matching('already ended'), { timeout: 10_000 }).toHaveLength(1);
  });
});

describe('closing', () => {
  test.each([
    ['validation', (hang: () => Promise<never>) => ({ payload: z.number().refine(hang) })],
    ['failure policy', (hang: () => Promise<never>) => ({ onError: hang })],
  ])('leaves no timer behind a %s that never ends', async (_, options) => {
    const { app, consumers, publisher } = await boot({ options: { shutdownTimeoutMs: 0 } });
    const hang = vi.fn(never);
    await consumers.subscribe({ queue: 'jobs', timeoutMs: 299_999, ...options(hang) }, fail);
    const [set, clear] = [vi.spyOn(globalThis, 'setTimeout'), vi.spyOn(globalThis, 'clearTimeout')];

    await publisher.send('jobs', 1);
    while (hang.mock.calls.length === 0) await new Promise(setImmediate);
    await app.close();
    const left = set.mock.calls.filter(
      ([, delayMs = 0], at) =>
        delayMs >= 30_000 && !clear.mock.calls.some(([timer]) => timer === set.mock.results[at]?.value),
    );
    vi.restoreAllMocks();
    expect(left).toEqual([]);
  });
});
