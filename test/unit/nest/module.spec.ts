import { Injectable } from '@nestjs/common';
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
  RpcClient,
  RpcHandler,
} from 'nestjs-warren';
import { RabbitTestingModule, TestBroker } from 'nestjs-warren/testing';
import { expect, test } from 'vitest';
import { bootModule } from '../../support/boot-app.js';
import { boot } from '../../support/memory-app.js';
import { fail, recorder } from '../../support/recorder.js';
import { until } from '../../support/until.js';

test('forRootAsync takes text from @nestjs/config, and handlers beats the decorator, which beats consumers', async () => {
  const rabbit = {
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
  const app = await bootModule({ imports: [root, RabbitTestingModule], providers: [Worker] });
  await app.get(Publisher).send('from.config', 5);
  await until(() => app.get(TestBroker).queued('from.config.poison').length === 1);
  expect(app.logs.matching('mail consumes queue "from.config" (concurrency 3')).toHaveLength(1);
  expect(app.logs.matching(/attempt 1 of 2.*retry in 10 ms.*Payload: 5/)).toHaveLength(1);
});

test('named connections keep their handlers and publishers apart', async () => {
  @Injectable()
  class Sender {
    constructor(@InjectPublisher('other') readonly other: Publisher) {}
  }
  const Here = recorder(Consumer({ queue: 'jobs' }), undefined, 'Here');
  const There = recorder(Consumer({ queue: 'jobs', connection: 'other' }));
  const other = RabbitModule.forRootAsync({ connection: 'other', useFactory: () => ({}) });
  const { app } = await boot({ imports: [other], providers: [Sender, Here, There] });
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
  const { app: first, broker } = await boot({ providers });
  const { app: second } = await boot({ providers, options: { names } }, broker);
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
    ['shop.news.done', 'shop.prod.news.done'],
    ['sum', 'prod.sum'],
  ]);
});

test('with autoStart off, the queue is declared and waits for resume', async () => {
  const Worker = recorder(Consumer({ queue: 'jobs', autoStart: false }));
  const { app } = await boot({ providers: [Worker] });
  await app.get(Publisher).send('jobs', 1);
  expect((await app.get(RabbitAdmin).checkQueue('jobs'))!.consumerCount).toBe(0);
  await app.get(Consumers).resume('Worker.handle');
  await expect.poll(() => Worker.payloads()).toEqual([1]);
});
