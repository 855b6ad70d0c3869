import { Injectable, Module } from '@nestjs/common';
import { Consumers, Publisher, RabbitAdmin, RabbitModule, RabbitMonitor, RpcClient } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, bootModule, rawClient, startProxy, testVhost } from '../../support/index.js';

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
