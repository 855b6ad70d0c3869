import { Injectable, Module } from '@nestjs/common';
import { ConfigModule, ConfigService } from '@nestjs/config';
import {
  Consumer,
  Consumers,
  defineEvent,
  defineQueue,
  defineRpc,
  EventHandler,
  InjectPublisher,
  Publisher,
  RabbitAdmin,
  RabbitModule,
  RabbitMonitor,
  RpcClient,
  RpcHandler,
} from 'nestjs-warren';
import { expect, test } from 'vitest';
import {
  bootApp,
  bootModule,
  createVhost,
  rawClient,
  startProxy,
  testVhost,
  until,
} from '../../support/index.js';
import { fail, recorder } from '../../support/recorder.js';

test('forRootAsync takes text from @nestjs/config, and handlers beats the decorator, which beats consumers', async () => {
  const rabbit = {
    url: (await testVhost()).url,
    heartbeatSeconds: '5',
    redactPayload: 'false',
    consumers: { concurrency: '7', prefetch: '9', retry: { maxAttempts: '9', delaysMs: '10,20' } },
    handlers: { mail: { queue: 'from.config', retry: { maxAttempts: '2' } } },
  };
  const Worker = recorder(Consumer({ name: 'mail', concurrency: 3, retry: { maxAttempts: 4 } }), () =>
    fail(),
  );
  const root = RabbitModule.forRootAsync({
    imports: [await ConfigModule.forRoot({ ignoreEnvFile: true, load: [() => ({ rabbit })] })],
    inject: [ConfigService],
    useFactory: async (config: ConfigService) => config.getOrThrow('rabbit'),
  });
  const [app, raw] = [await bootModule({ imports: [root], providers: [Worker] }), await rawClient()];
  await app.get(Publisher).send('from.config', 5);
  await raw.take('from.config.poison');
  expect(app.logs.matching('mail consumes queue "from.config" (concurrency 3')).toHaveLength(1);
  expect(app.logs.matching(/attempt 1 of 2.*retry in 10 ms.*Payload: 5/)).toHaveLength(1);
});

test('the services are global, and each forRoot holds two connections until it closes', async () => {
  @Injectable()
  class User {
    constructor(
      readonly publisher: Publisher,
      readonly rpc: RpcClient,
      readonly consumers: Consumers,
      readonly admin: RabbitAdmin,
      readonly monitor: RabbitMonitor,
    ) {}
  }
  @Module({ providers: [User] })
  class Feature {}
  const proxy = await startProxy();
  class Settings {
    createRabbitOptions() {
      return { url: proxy.url };
    }
  }
  const app = await bootModule({ imports: [Feature, RabbitModule.forRootAsync({ useClass: Settings })] });
  expect([app.get(User).monitor.health().rabbitmq.status, proxy.openSockets]).toEqual(['up', 2]);
  await app.close();
  await expect.poll(() => proxy.openSockets).toBe(0);
});

test('topology and each forFeature are declared together, exchange to exchange too', async () => {
  const features = [
    RabbitModule.forFeature({ topology: { queues: [{ name: 'audit', arguments: { 'x-max-length': 5 } }] } }),
    RabbitModule.forFeature({
      topology: {
        exchanges: [{ name: 'inner', type: 'fanout' }],
        bindings: [
          { exchange: 'outer', toExchange: 'inner', routingKeys: ['a.*'] },
          { exchange: 'inner', queue: 'audit' },
        ],
      },
    }),
  ];
  const app = await bootApp({ imports: features, options: { topology: { exchanges: [{ name: 'outer' }] } } });
  await app.get(Publisher).publish('outer', 'a.b', 'through');
  expect((await (await rawClient()).take('audit')).text).toBe('through');
  expect(await (await testVhost()).queues()).toMatchObject([{ arguments: { 'x-max-length': 5 } }]);
});

test('named connections keep their handlers and publishers apart', async () => {
  const { url } = await createVhost();
  @Injectable()
  class Sender {
    constructor(@InjectPublisher('other') readonly other: Publisher) {}
  }
  const Here = recorder(Consumer({ queue: 'jobs' }), undefined, 'Here');
  const There = recorder(Consumer({ queue: 'jobs', connection: 'other' }));
  const other = RabbitModule.forRootAsync({ connection: 'other', useFactory: () => ({ url }) });
  const app = await bootApp({ imports: [other], providers: [Sender, Here, There] });
  await app.get(Publisher).send('jobs', 'here');
  await app.get(Sender).other.send('jobs', 'there');
  await expect.poll(() => [Here.payloads(), There.payloads()]).toEqual([['here'], ['there']]);
});

test('two apps in one process share contracts and classes, and nothing else', async () => {
  const [Jobs, Done, Sum] = [
    defineQueue('jobs'),
    defineEvent('done', { exchange: 'news' }),
    defineRpc('sum'),
  ];
  const providers = [Consumer(Jobs), EventHandler(Done), RpcHandler(Sum)].map((decorator, index) =>
    recorder(decorator, undefined, `Handler${index}`),
  );
  const names = { jobs: 'prod.jobs', news: 'prod.news', sum: 'prod.sum' };
  const [first, second] = [await bootApp({ providers }), await bootApp({ providers, options: { names } })];
  const useAll = async (app: typeof first, count: number) => {
    await app.get(Publisher).send(Jobs, 1);
    await app.get(Publisher).emit(Done, 1);
    await app.get(RpcClient).call(Sum, 1);
    await until(() => providers.every(({ runs }) => runs.length === count));
  };
  await useAll(first, 1);
  await first.close();
  await useAll(second, 2);
  expect(providers.map(({ runs }) => runs.map(({ ctx }) => ctx.queue))).toEqual([
    ['jobs', 'prod.jobs'],
    ['test.news.done', 'test.prod.news.done'],
    ['sum', 'prod.sum'],
  ]);
});

test('with autoStart off, the queue is declared and waits for resume', async () => {
  const Worker = recorder(Consumer({ queue: 'jobs', autoStart: false }));
  const [app, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  await app.get(Publisher).send('jobs', 1);
  expect(await raw.consumerCount('jobs')).toBe(0);
  await app.get(Consumers).resume('Worker.handle');
  await expect.poll(() => Worker.payloads()).toEqual([1]);
});
