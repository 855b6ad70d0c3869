import { AsyncLocalStorage } from 'node:async_hooks';
import { Consumer, RabbitMonitor, type RabbitModuleOptions, type SubscribeOptions } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import type { RabbitHost } from '../../../lib/nest/rabbit-host.js';
import { RABBIT_HOST } from '../../../lib/nest/tokens.js';
import { boot, fail } from '../../support/memory-app.js';
import { recorder } from '../../support/recorder.js';
import { until } from '../../support/until.js';

const COOLDOWN_MS = 30_000;
const ids = (count: number) => Array.from({ length: count }, (_, id) => id);

async function consume(
  options: Partial<SubscribeOptions>,
  handle: (payload: any) => unknown,
  moduleOptions?: RabbitModuleOptions,
) {
  const booted = await boot({ options: moduleOptions });
  const calls: any[] = [];
  await booted.consumers.subscribe({ queue: 'jobs', ...options }, (payload: unknown) => {
    calls.push(payload);
    return handle(payload);
  });
  const send = (...payloads: unknown[]) =>
    Promise.all(payloads.map((one) => booted.publisher.send('jobs', one)));
  const circuit = () => booted.app.get(RabbitMonitor).status().consumers[0]?.circuit;
  return { ...booted, calls, send, circuit };
}

function gate() {
  let open!: () => void;
  return { opened: new Promise<void>((resolve) => (open = resolve)), open };
}

describe('batches are full again after a trickle', () => {
  const batch = { size: 10, waitMs: 0 };

  test('under a rate limit', async () => {
    const options = { batch, concurrency: 1, rateLimit: { max: 1, perMs: 1000 } };
    const { broker, calls, send } = await consume(options, () => {});
    for (const id of ids(20)) await send(id).then(() => broker.advance(1));
    await send(...ids(200));

    await broker.advance(5000);

    expect(calls.map(({ length }) => length)).toEqual([1, 10, 10, 10, 10, 10]);
  });

  test('behind a slow handler', async () => {
    const slow = gate();
    const { broker, calls, send } = await consume({ batch, concurrency: 1 }, () => slow.opened);
    for (const id of ids(20)) await send(id).then(() => new Promise(setImmediate));
    slow.open();

    await broker.idle();

    expect(calls.flat()).toEqual(ids(20));
    expect(calls.length).toBeLessThanOrEqual(3);
  });
});

describe('an incoming hook that hangs', () => {
  const hangingOnFirst = (hung: Promise<void>): RabbitModuleOptions => {
    let count = 0;
    return { middleware: [{ incoming: (message) => (count++ === 0 ? hung.then(() => message) : message) }] };
  };

  test.each([
    ['single messages', {}],
    ['batches', { batch: { size: 2, waitMs: 0 } }],
  ])('holds only its own message, of %s', async (_, options) => {
    const hook = gate();
    const { calls, send } = await consume(options, () => {}, hangingOnFirst(hook.opened));

    await send(...ids(61));
    await until(() => calls.flat().length === 60);
    hook.open();

    await expect.poll(() => calls.flat().at(-1)).toBe(0);
  });
});

describe('a circuit breaker', () => {
  test.each([1, 10])(
    'lets other keys go on while one message fails, at a concurrency of %i',
    async (concurrency) => {
      const options = { orderBy: (name: string) => name[0], circuitBreaker: true, concurrency, prefetch: 10 };
      const { broker, calls, send, circuit } = await consume(options, (name) => name === 'a1' && fail());
      await send('a1', 'a2');
      await broker.advance(600_000);

      await send('b1', 'b2');
      await broker.idle();
      expect([calls.slice(-2), circuit()]).toEqual([['b1', 'b2'], 'closed']);

      await broker.advance(2 * COOLDOWN_MS);
      expect([calls.at(-1), broker.poisoned().length]).toEqual(['a2', 1]);
    },
  );

  test('parks a bad message that opens it again and again', async () => {
    const options = {
      circuitBreaker: { failures: 1, cooldownMs: 1000 },
      retry: { maxAttempts: 2, delaysMs: [10] },
    };
    const { broker, send } = await consume({ ...options, concurrency: 1 }, (id) => id === 'bad' && fail());
    await send('bad');
    for (const id of ids(12)) await send(id).then(() => broker.advance(1000));

    expect(broker.poisoned()).toHaveLength(1);
  });

  test('finds a good message behind a hundred bad ones within ten cooldowns', async () => {
    const options = { circuitBreaker: { failures: 3 }, concurrency: 1 };
    const { broker, calls, send } = await consume(options, (id) => id < 100 && fail());
    await send(...ids(101));

    await broker.advance(10 * COOLDOWN_MS);

    expect(calls).toContain(100);
  });

  test('ends that search, and tries one message in each cooldown of a long outage', async () => {
    const { broker, calls, send } = await consume({ circuitBreaker: true }, fail);
    await send(...ids(900));
    await broker.advance(25 * COOLDOWN_MS);
    const before = calls.length;

    await broker.advance(5 * COOLDOWN_MS);

    expect([calls.length - before, broker.poisoned()]).toEqual([5, []]);
  });

  test('is not closed by a success that began before it opened', async () => {
    const slow = gate();
    const probe = gate();
    const { app, consumers, publisher } = await boot({}, { delays: 'real' });
    const calls: string[] = [];
    const options = {
      queue: 'jobs',
      circuitBreaker: { failures: 1, cooldownMs: 20 },
      retry: { delaysMs: [1] },
    };
    await consumers.subscribe(options, (name: string) => {
      if (calls.push(name) === 2) return fail();
      return calls.length === 1 ? slow.opened : probe.opened;
    });
    for (const name of ['slow', 'failing']) await publisher.send('jobs', name);
    await until(() => calls.length === 3);
    const circuit = () => app.get(RabbitMonitor).status().consumers[0]?.circuit;

    slow.open();
    await new Promise(setImmediate);
    const afterSlow = circuit();
    probe.open();

    expect(afterSlow).toBe('open');
    await until(() => circuit() === 'closed');
  });

  test("opens the channel of each probe outside the last message's async context", async () => {
    const storage = new AsyncLocalStorage<string>();
    const around = (_: unknown, next: () => Promise<unknown>) => storage.run('a message', next);
    const options = { circuitBreaker: { failures: 1 }, orderBy: () => 'key' };
    const { app, broker, send } = await consume(options, fail, { middleware: [{ around }] });
    const [connection] = app.get<RabbitHost>(RABBIT_HOST).runtimes.get('default')!.connections;
    const stores: unknown[] = [];
    const open = connection.raw!.openChannel.bind(connection.raw);
    connection.raw!.openChannel = (...args) => (stores.push(storage.getStore()), open(...args));

    await send(1);
    await broker.advance(3 * COOLDOWN_MS);

    expect([...new Set(stores)]).toEqual([undefined]);
  });

  test('probes past bad messages of the highest priority', async () => {
    const queueOptions = { type: 'classic', arguments: { 'x-max-priority': 5 } } as const;
    const options = {
      queueOptions,
      circuitBreaker: { failures: 1 },
      concurrency: 1,
      prefetch: 10,
      autoStart: false,
    };
    const { broker, calls, consumers, publisher, send } = await consume(
      options,
      (name) => name !== 'good' && fail(),
    );
    for (const name of ['bad', 'worse']) await publisher.send('jobs', name, { priority: 5 });
    await send('good');
    await consumers.resume('jobs');

    await broker.advance(4 * COOLDOWN_MS);

    expect(calls).toContain('good');
  });

  test("keeps a key's order while an unordered handler of the queue takes the probes", async () => {
    let isUp = false;
    const posted: number[] = [];
    const on = (key: string, options: object, handle: (id: number) => unknown) => {
      const bindings = [{ exchange: 'shop', routingKeys: [key] }];
      const consumer = Consumer({
        queue: 'jobs',
        bindings,
        circuitBreaker: { failures: 1, cooldownMs: 1000 },
        ...options,
      });
      return recorder(consumer, (id: number) => (isUp ? handle(id) : fail()), key);
    };
    const providers = [
      on('mail', {}, () => {}),
      on('entry', { orderBy: () => 'key' }, (id) => void posted.push(id)),
    ];
    const { broker, publisher } = await boot({ providers });
    for (const id of ids(30)) for (const key of ['mail', 'entry']) await publisher.publish('shop', key, id);

    await broker.advance(30_000);
    isUp = true;
    await broker.advance(10_000);

    expect(posted).toEqual(ids(30));
  });
});
