import { Controller, Get, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClsModule, ClsService, ClsServiceManager } from 'nestjs-cls';
import {
  Consumer,
  Consumers,
  type MessageContext,
  Publisher,
  RabbitModule,
  RpcClient,
  RpcHandler,
} from 'nestjs-warren';
import { propagate } from 'nestjs-warren/middleware';
import { RabbitTestingModule } from 'nestjs-warren/testing';
import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, onTestFinished, test } from 'vitest';
import { bootApp, rawClient, testBroker } from '../../support/in-memory.js';
import { until } from '../../support/index.js';

test("an HTTP request's tenant reaches a job, its retry, a nested call and the failure's log line", async () => {
  const seen: string[] = [];
  const tenant = () => ClsServiceManager.getClsService().get<string | undefined>('tenant');
  @Controller()
  class Orders {
    constructor(
      private readonly publisher: Publisher,
      private readonly rpc: RpcClient,
    ) {}

    @Get('order')
    async order() {
      await this.publisher.send('jobs', {});
    }

    @Consumer({ queue: 'jobs', concurrency: 1, retry: { delaysMs: [100] } })
    async work(_: unknown, { attempt }: MessageContext) {
      seen.push(`attempt ${attempt} for ${tenant()}, call for ${await this.rpc.call<string>('whoami', {})}`);
      if (attempt === 1) throw new Error('not yet');
    }

    @RpcHandler({ queue: 'whoami' })
    whoami() {
      return tenant();
    }
  }
  const setup = (cls: ClsService, request: any) => cls.set('tenant', request.headers.tenant);
  const rabbit = RabbitModule.forRootAsync({
    inject: [ClsService],
    useFactory: (cls: ClsService<{ tenant?: string }>) => ({
      middleware: [
        propagate({
          header: 'tenant',
          get: () => cls.get('tenant'),
          run: (id, next) => cls.runWith({ tenant: id }, next),
        }),
      ],
    }),
  });
  @Module({
    imports: [
      ClsModule.forRoot({ global: true, middleware: { mount: true, setup } }),
      rabbit,
      RabbitTestingModule.forRoot(testBroker()),
    ],
    controllers: [Orders],
  })
  class AppModule {}
  const failures: unknown[] = [];
  const logger = {
    log() {},
    error() {},
    warn: (line: string) => line.includes('not yet') && failures.push(tenant()),
  };
  const app = await NestFactory.create(AppModule, { logger });
  onTestFinished(() => app.close());
  await app.listen(0, '127.0.0.1');

  for (const id of ['acme', 'globex'])
    await fetch(`${await app.getUrl()}/order`, { headers: { tenant: id } });

  await until(() => seen.length === 4);
  expect(seen.toSorted()).toEqual([
    'attempt 1 for acme, call for acme',
    'attempt 1 for globex, call for globex',
    'attempt 2 for acme, call for acme',
    'attempt 2 for globex, call for globex',
  ]);
  expect(failures).toEqual(['acme', 'globex']);
});

function storedTenant() {
  const store = new AsyncLocalStorage<string>();
  const middleware = [
    propagate({ header: 'tenant', get: () => store.getStore(), run: (id, next) => store.run(id, next) }),
  ];
  return { store, middleware };
}

test('a header that the sender set is kept, and a message without one runs outside any context', async () => {
  const { store, middleware } = storedTenant();
  const app = await bootApp({ options: { middleware } });
  const seen: unknown[] = [];
  await app.get(Consumers).subscribe({ queue: 'jobs', concurrency: 1 }, () => seen.push(store.getStore()));
  const publisher = app.get(Publisher);

  await store.run('acme', () => publisher.send('jobs', {}, { headers: { tenant: 'stated' } }));
  await publisher.send('jobs', {});
  await (await rawClient()).send('jobs', {}, { headers: { tenant: Buffer.from('bytes') } });

  await expect.poll(() => seen).toEqual(['stated', undefined, 'bytes']);
});

test('a batch gets the value only when all its messages agree', async () => {
  const { store, middleware } = storedTenant();
  const seen: unknown[] = [];
  @Injectable()
  class Batches {
    @Consumer({ queue: 'jobs', concurrency: 1, batch: { size: 2, waitMs: 60_000 } })
    work() {
      seen.push(store.getStore());
    }
  }
  const publisher = (await bootApp({ options: { middleware }, providers: [Batches] })).get(Publisher);

  for (const id of ['acme', 'acme', 'acme', 'globex']) await store.run(id, () => publisher.send('jobs', {}));

  await expect.poll(() => seen).toEqual(['acme', undefined]);
});
