import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Get, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Consumer, Publisher, RabbitModule, RabbitMonitor, RpcHandler } from 'nestjs-warren';
import { expect, onTestFinished, test } from 'vitest';
import { bootApp, rawClient, startProxy, testLogs, testVhost, until } from '../../support/index.js';
import { errorOf, proxiedApp, watchedApp } from '../../support/watched-app.js';
import { TestClock } from '../../support/test-clock.js';

@Injectable()
class Echo {
  readonly requests: unknown[] = [];

  @RpcHandler({ queue: 'echo' })
  async echo(request: unknown) {
    this.requests.push(request);
    return request;
  }
}

test.each([
  ['messages', { maxBuffered: 50 }],
  ['bytes', { maxBufferedBytes: 50 * 1000 }],
])(
  'publishing through an outage, past the cap on %s and the deadline, ends every call truthfully',
  async (_, cap) => {
    const options = { publisher: cap, recovery: { maxMs: 100 } };
    const { admin, proxy, publisher, whenUp } = await proxiedApp(options);
    await admin.declareQueue('jobs');
    const arrived = await (await rawClient()).collect('jobs');
    const endings = new Map<string, string>();
    let started = 0;
    let mostHeld = 0;
    const publishUntil = async (ending: string, timeoutMs: number) => {
      const first = started;
      while (![...endings].some(([id, one]) => Number(id) >= first && one === ending)) {
        for (let burst = 0; burst < 4; burst++) {
          const messageId = String(started++);
          void errorOf(publisher.send('jobs', Buffer.alloc(1000), { messageId, timeoutMs })).then((error) =>
            endings.set(messageId, error ? `${error.code} ${error.maybeDelivered}` : 'confirmed'),
          );
        }
        await sleep(5);
        mostHeld = Math.max(mostHeld, started - endings.size);
      }
    };

    await publishUntil('confirmed', 30_000);
    await until(() => endings.size === started);
    proxy.stall();
    await publishUntil('TIMEOUT true', 200);
    proxy.refuse();
    await publishUntil('TIMEOUT false', 200);
    await publishUntil('BUFFER_FULL false', 60_000);
    await proxy.resume();
    await whenUp();
    await until(() => endings.size === started);
    await publisher.send('jobs', '', { messageId: 'last' });

    const ids = () => new Set(arrived.map(({ properties }) => properties.messageId));
    await until(() => ids().has('last'));
    const stored = ids();
    expect([...endings].filter(([id, ending]) => ending === 'confirmed' && !stored.has(id))).toEqual([]);
    expect([...endings].filter(([id, ending]) => ending.endsWith('false') && stored.has(id))).toEqual([]);
    expect(mostHeld).toBe(50);
  },
);

test('a stall past the heartbeat, in any operation and in the next handshake, is recovered from', async () => {
  await bootApp({ providers: [Echo] });
  const raw = await rawClient();
  type App = Awaited<ReturnType<typeof proxiedApp>>;
  const stallIn = async (
    queue: string,
    method: Parameters<App['wire']['stallOn']>[0],
    operation: (app: App) => PromiseLike<unknown>,
  ) => {
    const app = await proxiedApp({ heartbeatSeconds: 1, connectTimeoutMs: 3500 });
    const handled = new Set<string>();
    await app.consumers.subscribe(queue, (job: string) => void handled.add(job));

    app.wire.stallOn(method);
    const ending = errorOf(operation(app));
    await until(() => app.seen('recovering').some(({ error }) => error.message.includes('handshake')));
    await app.proxy.resume();
    await app.whenUp();

    await app.publisher.send(queue, 'after');
    await until(() => handled.has('after'));
    await expect.poll(() => app.rpc.call('echo', queue)).toBe(queue);
    await expect.poll(() => raw.consumerCount(queue)).toBe(1);
    await expect.poll(() => app.proxy.openSockets).toBe(2);
    return (await ending)?.code ?? 'done';
  };

  const endings = await Promise.all([
    stallIn('declare', 'queue.declare', ({ admin }) => admin.declareQueue('declared')),
    stallIn('consume', 'basic.consume', ({ consumers }) => consumers.subscribe('late', () => {})),
    stallIn('publish', 'basic.publish', ({ publisher }) =>
      publisher.send('publish', '', { timeoutMs: 90_000 }),
    ),
    stallIn('call', 'basic.publish', ({ rpc }) => rpc.call('echo', '')),
  ]);

  expect(endings).toEqual([
    expect.stringMatching(/CONNECTION_LOST|TIMEOUT/),
    'done',
    'done',
    'CONNECTION_LOST',
  ]);
  await expect.poll(() => raw.consumerCount('late')).toBe(1);
});

test('each cut fails the pending call at once, and the next call succeeds', async () => {
  const { proxy, rpc } = await proxiedApp({}, [Echo]);
  const raw = await rawClient();
  await raw.declareQueue('silent');

  for (let round = 0; round < 5; round++) {
    const pending = errorOf(rpc.call('silent', round, { timeoutMs: 3_600_000 }));
    await raw.take('silent');
    proxy.cut();

    expect(await pending).toMatchObject({ code: 'CONNECTION_LOST', maybeDelivered: true });
    expect(await rpc.call('echo', round)).toBe(round);
  }
});

test('a server that returns does not work through the requests that timed out meanwhile', async () => {
  const raw = await rawClient();
  await raw.declareQueue('expired');
  const expiry = { 'dead-letter-exchange': '', 'dead-letter-routing-key': 'expired' };
  await (await testVhost()).setPolicy('expiry', '^echo$', expiry);
  await (await bootApp({ providers: [Echo] })).close();
  const clock = new TestClock();
  const { rpc } = await watchedApp({ clock });
  clock.runAt(0);

  const calls = Array.from({ length: 1000 }, (_, n) => errorOf(rpc.call('echo', n, { timeoutMs: 300 })));
  await until(async () => (await raw.depth('expired')) === 1000);
  clock.runAt(1);
  const codes = new Set((await Promise.all(calls)).map((error) => error?.code));
  const server = await bootApp({ providers: [Echo] });

  expect([...codes]).toEqual(['RPC_TIMEOUT']);
  expect(await rpc.call('echo', 'fresh')).toBe('fresh');
  expect(server.get(Echo).requests).toEqual(['fresh']);
});

test('twenty reconnects with 50 consumers and 200 calls leave no channel, timer or listener behind', async () => {
  const warnings: Error[] = [];
  const onWarning = (warning: Error) => warnings.push(warning);
  process.on('warning', onWarning);
  onTestFinished(() => void process.off('warning', onWarning));
  const { consumers, proxy, reconnect, rpc, wire } = await proxiedApp({ recovery: { initialMs: 5 } }, [Echo]);
  const queues = Array.from({ length: 50 }, (_, n) => `queue-${n}`);
  await Promise.all(
    queues.map((queue) => consumers.subscribe({ queue, queueOptions: { type: 'classic' } }, () => {})),
  );
  const { signal } = new AbortController();
  const callAll = () =>
    Promise.all(Array.from({ length: 200 }, (_, n) => errorOf(rpc.call('echo', n, { signal }))));
  const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length;
  await callAll();
  // One for each consumer, and one each for calls, replies and the poll of stored pauses.
  await expect.poll(() => wire.openChannels).toBe(54);
  const timersBefore = timers();

  for (let round = 0; round < 20; round++) await Promise.all([callAll(), reconnect()]);

  expect((await callAll()).filter(Boolean)).toEqual([]);
  await expect.poll(() => [wire.openChannels, proxy.openSockets]).toEqual([54, 2]);
  await until(() => timers() <= timersBefore);
  const raw = await rawClient();
  for (const queue of queues) await expect.poll(() => raw.consumerCount(queue)).toBe(1);
  expect(warnings).toEqual([]);
});

test('with startup in the background, HTTP serves while the broker is away, and all attaches later', async () => {
  const proxy = await startProxy();
  proxy.refuse();
  const handled: string[] = [];
  @Controller()
  class Shop {
    constructor(private readonly monitor: RabbitMonitor) {}

    @Get()
    health() {
      return this.monitor.health();
    }

    @Consumer({ queue: 'jobs', bindings: [{ exchange: 'work', routingKeys: ['#'] }] })
    work(job: string) {
      handled.push(job);
    }
  }
  const rabbit = RabbitModule.forRoot({ url: proxy.url, startup: 'background', recovery: { maxMs: 200 } });
  @Module({ imports: [rabbit], controllers: [Shop] })
  class ShopModule {}
  const app = await NestFactory.create(ShopModule, { logger: testLogs(), forceCloseConnections: true });
  onTestFinished(() => app.close());
  await app.listen(0, '127.0.0.1');
  const health = async () => ((await (await fetch(await app.getUrl())).json()) as any).rabbitmq;

  const early = app.get(Publisher).publish('work', 'any', 'early');
  await expect.poll(health).toMatchObject({
    status: 'down',
    message: expect.stringContaining('ECONNREFUSED'),
    consumers: [{ queue: 'jobs', state: 'down' }],
  });
  await proxy.resume();

  await early;
  await expect.poll(() => handled).toEqual(['early']);
  await expect.poll(health).toMatchObject({ status: 'up' });
});
