import { Injectable } from '@nestjs/common';
import { Consumer, Publisher, RpcHandler } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, startProxy, TestClock, testVhost, until } from '../../support/index.js';
import { errorOf, watchedApp } from '../../support/watched-app.js';
import { Wiretap } from '../../support/wiretap.js';

const CLASSIC = { queueOptions: { type: 'classic' }, poison: 'drop' } as const;
const range = (length: number) => Array.from({ length }, (_, n) => n);
const limited = async (channels: number) => `${(await testVhost()).url}?channel_max=${channels}`;

/** A server that answers through the exchanges `way-0` and so on. A request `'wait'` is answered on `finish()`. */
async function serve(exchanges: number) {
  let finish = () => {};
  const finished = new Promise<void>((resolve) => (finish = resolve));
  const seen: unknown[] = [];
  @Injectable()
  class Echo {
    @RpcHandler({ queue: 'echo', concurrency: 100 })
    async echo(value: unknown) {
      seen.push(value);
      if (value === 'wait') await finished;
      return value;
    }
  }
  await bootApp({ providers: [Echo] });
  const raw = await rawClient();
  for (const n of range(exchanges)) {
    await raw.declareExchange(`way-${n}`, 'fanout');
    await raw.bind('echo', `way-${n}`, '');
  }
  return { raw, seen, finish, way: (n: number) => ({ exchange: `way-${n}`, routingKey: '' }) };
}

test('calls through more exchanges than channel_max are answered, and publishes still go', async () => {
  const { way, raw } = await serve(30);
  await raw.declareQueue('jobs');
  const { rpc, publisher } = await watchedApp({ url: await limited(8) });

  for (const n of range(30)) expect(await rpc.call(way(n), n)).toBe(n);
  expect(await Promise.all(range(30).map((n) => rpc.call(way(n), n)))).toEqual(range(30));
  await publisher.send('jobs', 1);
  await Promise.all(range(20).map((n) => publisher.transaction((tx) => tx.send('jobs', n))));

  expect(await raw.depth('jobs')).toBe(21);
});

test('channels of calls close when idle, but not under a call that waits', async () => {
  const { way, seen, finish } = await serve(20);
  const proxy = await startProxy();
  const wire = new Wiretap(proxy);
  const clock = new TestClock();
  const { rpc } = await watchedApp({ url: proxy.url, clock });

  const slow = rpc.call(way(0), 'wait').then((value) => value);
  await until(() => seen.length === 1);
  await Promise.all(range(19).map((n) => rpc.call(way(n + 1), n)));

  await clock.hurry(
    4,
    until(() => wire.openChannels === 8),
  );
  finish();
  expect(await slow).toBe('wait');
});

test('while waiting calls hold every channel, what times out names channel_max', async () => {
  const { way, seen, finish } = await serve(5);
  const { rpc, publisher } = await watchedApp({ url: await limited(4), clock: new TestClock() });
  const slow = Promise.all(range(4).map((n) => rpc.call(way(n), 'wait')));
  await until(() => seen.length === 4);

  const errors = await Promise.all([
    errorOf(rpc.call(way(4), 1, { timeoutMs: 300 })),
    errorOf(publisher.send('echo', 1, { timeoutMs: 300 })),
  ]);

  for (const error of errors)
    expect(error).toMatchObject({
      code: 'TIMEOUT',
      maybeDelivered: false,
      message: expect.stringContaining('channel_max'),
    });
  finish();
  expect(await slow).toEqual(Array(4).fill('wait'));
});

function consumersOf(count: number) {
  return range(count).map((n) => {
    @Injectable()
    class Worker {
      @Consumer({ queue: `jobs-${n}`, name: `worker-${n}`, ...CLASSIC })
      work() {}
    }
    return Worker;
  });
}

test('as many consumers as channel_max allows start, although declarations want channels too', async () => {
  const { consumers, health } = await watchedApp({ url: await limited(8) });

  await Promise.all(range(7).map((n) => consumers.subscribe({ queue: `jobs-${n}`, ...CLASSIC }, () => {})));

  expect(health().consumers.map(({ state }) => state)).toEqual(Array(7).fill('consuming'));
});

test('more consumers than channel_max fail the boot, with an error that names it', async () => {
  const error = await errorOf(bootApp({ options: { url: await limited(4) }, providers: consumersOf(6) }));

  expect(error?.message).toContain('channel_max');
});

test('a publish before the app is initialised says so when it times out', async () => {
  const early = {
    provide: 'early',
    inject: [Publisher],
    useFactory: async (publisher: Publisher) => ({
      error: await errorOf(publisher.send('jobs', 1, { timeoutMs: 20 })),
    }),
  };

  const app = await bootApp({ providers: [early] });

  expect(app.get('early').error).toMatchObject({
    code: 'TIMEOUT',
    message: expect.stringContaining('call app.init() or app.listen()'),
  });
});
