import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Consumer, EventHandler, Outcome, type RabbitMiddleware } from 'nestjs-warren';
import { map, timer } from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { rawClient, testLogs, until } from '../../support/index.js';
import { fail, latch, recorder } from '../../support/recorder.js';
import { watchedApp } from '../../support/watched-app.js';

const retry = { maxAttempts: 3, delaysMs: [20] };

describe('each attempt starts in a clean async context', () => {
  test.each([
    ['returns', () => sleep(5)],
    ['is synchronous', () => undefined],
    ['times out', () => new Promise(() => {})],
  ])('after a handler that calls enterWith and %s', async (_, end) => {
    const tenant = new AsyncLocalStorage<string>();
    const { consumers, publisher } = await watchedApp();
    const seen: unknown[] = [];
    for (const name of ['a', 'b', 'c']) {
      await (await rawClient()).declareQueue('jobs');
      await publisher.send('jobs', name);
    }

    const options = { queue: 'jobs', concurrency: 1, timeoutMs: 100, onTimeout: 'ack' } as const;
    await tenant.run('subscriber', () =>
      consumers.subscribe(options, (name: string) => {
        seen.push(tenant.getStore());
        tenant.enterWith(name);
        return end();
      }),
    );

    await expect.poll(() => seen).toEqual([undefined, undefined, undefined]);
  });
});

describe('a body is parsed when it is needed', () => {
  test.each([
    ['a plain handler', {}],
    ['an ordered handler', { orderBy: () => 'key' }],
    ['a batch handler', { batch: { size: 1, waitMs: 0 } }],
  ])('%s keeps no large payload of a message that waits', async (_, options) => {
    const parsed: WeakRef<object>[] = [];
    const decode = () => parsed[parsed.push(new WeakRef({})) - 1]!.deref();
    const codecs = [{ contentTypes: ['application/x-report'], encode: () => Buffer.alloc(100_000), decode }];
    const { consumers, publisher, app } = await watchedApp({ codecs });
    const first = latch();
    let handled = 0;
    await consumers.subscribe(
      { queue: 'jobs', concurrency: 1, prefetch: 20, ...options },
      (payload: unknown) => first.opened.then(() => payload && handled++),
    );
    const marker = latch();
    await consumers.subscribe('marker', marker.open);

    for (let sent = 0; sent < 10; sent++)
      await publisher.send('jobs', {}, { contentType: 'application/x-report' });
    const raw = await rawClient();
    await until(async () => (await raw.depth('jobs')) === 0);
    await publisher.send('marker', 1);
    await marker.opened;
    await sleep(0);
    setFlagsFromString('--expose-gc');
    runInNewContext('gc')();

    expect(parsed.filter((payload) => payload.deref()).length).toBe(1);
    first.open();
    await until(() => handled === 10);
    expect(app.logs.lines('warn', 'error')).toEqual([]);
  });
});

describe('incoming middleware', () => {
  const reversing: RabbitMiddleware = { incoming: async (envelope) => void envelope.body.reverse() };

  test('opens the body on every way in, and copies keep the bytes that arrived', async () => {
    const { consumers } = await watchedApp({ middleware: [reversing] });
    const raw = await rawClient();
    const payloads: unknown[] = [];
    await consumers.subscribe({ queue: 'jobs', retry }, (payload: unknown) =>
      fail(String(payloads.push(payload))),
    );
    for (const queue of ['pulled', 'streamed']) await raw.declareQueue(queue);
    for (const queue of ['jobs', 'pulled', 'streamed']) await raw.send(queue, '}1:"di"{');

    expect((await raw.take('jobs.poison')).text).toBe('}1:"di"{');
    const pulled = await consumers.pull('pulled');
    await pulled?.settle();
    payloads.push(pulled?.payload);
    for await (const { payload, settle } of consumers.stream('streamed')) {
      payloads.push(payload);
      await settle();
      break;
    }
    expect(payloads).toEqual(Array.from({ length: 5 }, () => ({ id: 1 })));
  });

  test('keeps order while it is slow or fails, and its throw spends an attempt', async () => {
    let calls = 0;
    const incoming = () => (++calls === 1 ? sleep(30).then(() => fail('no key server')) : undefined);
    const { consumers, publisher } = await watchedApp({ middleware: [{ incoming }] });
    const runs: number[][] = [];
    await consumers.subscribe({ queue: 'jobs', retry, orderBy: () => 'key' }, (id: number, { attempt }) => {
      runs.push([id, attempt]);
    });

    await Promise.all([0, 1, 2].map((id) => publisher.send('jobs', id)));

    await expect.poll(() => runs.map(String)).toEqual(['0,2', '1,1', '2,1']);
  });

  test('may throw an outcome, and is aborted when it hangs', async () => {
    const signals: AbortSignal[] = [];
    const incoming: RabbitMiddleware['incoming'] = ({ body }, { signal }) => {
      if (body.includes('forged')) throw Outcome.poison('bad signature');
      signals.push(signal);
      return new Promise(() => {});
    };
    const { consumers, publisher, seen } = await watchedApp({ middleware: [{ incoming }] });
    await consumers.subscribe({ queue: 'jobs', retry, timeoutMs: 50 }, () => fail('never called'));

    for (const body of ['forged', 'slow']) await publisher.send('jobs', body);

    await expect
      .poll(() => seen('poisoned').map(({ error }) => error))
      .toEqual(['bad signature', 'the middleware did not end within 50 ms']);
    expect(signals.map(({ aborted }) => aborted)).toEqual([true, true, true]);
  });
});

describe('around middleware', () => {
  test("ends after an observable's work, even when it forgets to return next()", async () => {
    const steps: string[] = [];
    const outer: RabbitMiddleware = { around: (_, next) => next().then(() => steps.push('around')) };
    const careless: RabbitMiddleware = { around: (_, next) => void next() };
    const { consumers, publisher } = await watchedApp({ middleware: [outer, careless] });
    await consumers.subscribe('jobs', () => timer(20).pipe(map(() => steps.push('work'))));

    await publisher.send('jobs', 1);

    await expect.poll(() => steps).toEqual(['work', 'around']);
  });

  test.each([
    ['an error', () => fail()],
    ['a timeout', () => new Promise(() => {})],
  ])('gives its async context to the log line about %s', async (_, handle) => {
    const tenant = new AsyncLocalStorage<unknown>();
    const around: RabbitMiddleware['around'] = ({ payloads }, next) => tenant.run(payloads[0], next);
    const { consumers, publisher, seen } = await watchedApp({ middleware: [{ around }] });
    const logged: unknown[] = [];
    vi.spyOn(testLogs().entries, 'push').mockImplementation(() => logged.push(tenant.getStore()));
    await consumers.subscribe({ queue: 'jobs', retry, timeoutMs: 50 }, handle);

    await publisher.send('jobs', 'acme');

    await until(() => seen('poisoned').length === 1);
    expect(logged).toEqual(['acme', 'acme', 'acme']);
  });
});

test("the log line and the parked copy name a failure's causes, class, handler and place", async () => {
  class MailError extends Error {}
  const { app, consumers, publisher } = await watchedApp();
  const refused = Object.assign(new Error('connect refused'), { code: 'ECONNREFUSED' });
  await consumers.subscribe(
    { queue: 'jobs', name: 'Mailer.send', onError: 'poison' },
    function deliverMail() {
      throw new MailError('fetch failed', { cause: new TypeError('no socket', { cause: refused }) });
    },
  );

  await publisher.send('jobs', 1, { correlationId: 'order-7' });

  expect((await (await rawClient()).take('jobs.poison')).headers).toMatchObject({
    'X-Poison-Error': 'fetch failed',
    'X-Poison-Error-Class': 'MailError',
    'X-Poison-Handler': 'Mailer.send',
    'X-Poison-Causes': 'TypeError: no socket\nError [ECONNREFUSED]: connect refused',
    'X-Poison-Stack': expect.stringMatching(/^at deliverMail .*attempts\.spec\.ts/),
  });
  expect(app.logs.matching('fetch failed')[0]).toMatch(
    /Mailer\.send .*MailError at deliverMail .*no socket.*ECONNREFUSED.*Correlation id: order-7/,
  );
});

describe('exchanges that another client declared', () => {
  test.each([
    ['fanout', '#', ''],
    ['direct', 'error', 'error'],
  ])('a broadcast handler listens to a %s exchange', async (type, pattern, key) => {
    const raw = await rawClient();
    await raw.declareExchange('logs', type, { durable: false });
    const Listener = recorder(EventHandler({ exchange: 'logs', pattern, broadcast: true }));
    await watchedApp({}, [Listener]);

    await raw.publish('logs', key, { line: 1 });

    await expect.poll(() => Listener.payloads()).toEqual([{ line: 1 }]);
  });

  test('on a shared queue, a fanout that is bound without a type or a key is matched by its name', async () => {
    const raw = await rawClient();
    await raw.declareExchange('prices', 'fanout');
    const on = (exchange: string, key: string) =>
      recorder(
        Consumer({ queue: 'feed', bindings: [{ exchange, routingKeys: [key] }] }),
        undefined,
        exchange,
      );
    const [Prices, News] = [on('prices', ''), on('news', 'sport')];
    await watchedApp({}, [Prices, News]);

    await raw.publish('prices', 'any.key', { cents: 1 });

    await expect.poll(() => Prices.payloads()).toEqual([{ cents: 1 }]);
    expect(News.runs).toEqual([]);
  });
});
