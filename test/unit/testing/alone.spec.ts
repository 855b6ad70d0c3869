import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { getRabbitToken, Publisher, RabbitModule, RpcClient } from 'nestjs-warren';
import { RabbitTestingModule, TestBroker } from 'nestjs-warren/testing';
import { expect, onTestFinished, test } from 'vitest';
import { testLogs } from '../../support/logs.js';
import { Emails, GetPrice, OrderPriced, Orders, payloads, Shop } from '../../support/memory-app.js';

async function compile(metadata: Parameters<typeof Test.createTestingModule>[0]) {
  const app = await Test.createTestingModule(metadata).setLogger(testLogs()).compile();
  onTestFinished(() => app.close());
  return { app, broker: app.get(TestBroker) };
}

test('a service publishes and calls with the testing module alone, and without init()', async () => {
  @Injectable()
  class Quotes {
    constructor(
      private readonly publisher: Publisher,
      private readonly rpc: RpcClient,
    ) {}

    async quote(sku: string) {
      await this.publisher.emit(OrderPriced, { total: await this.rpc.call(GetPrice, { sku }) });
    }
  }
  const { app, broker } = await compile({ imports: [RabbitTestingModule], providers: [Quotes] });
  await broker.stubRpc(GetPrice, () => 4);

  await app.get(Quotes).quote('tea');

  expect(payloads(broker.published(OrderPriced))).toEqual([{ total: 4 }]);
  expect(payloads(broker.calls(GetPrice))).toEqual([{ sku: 'tea' }]);
});

test("Nest's useMocker stands in for a service's other dependencies, and leaves the broker alone", async () => {
  const builder = Test.createTestingModule({ imports: [RabbitTestingModule], providers: [Shop] });
  const app = await builder.useMocker(() => ({})).compile();
  onTestFinished(() => app.close());

  await app.get(Publisher).send(Emails, { text: 'hello' });

  expect(payloads(app.get(TestBroker).published(Emails))).toEqual([{ text: 'hello' }]);
});

test("the service's own handlers run after init()", async () => {
  const { app, broker } = await compile({ imports: [RabbitTestingModule], providers: [Shop] });
  await broker.stubRpc(GetPrice, () => 4);
  await app.init();

  await broker.deliver(Orders, { sku: 'tea' });

  expect(payloads(broker.queued(Emails))).toEqual([{ text: 'Thanks for 4' }]);
});

test("beside forRootAsync, it gives that connection's own services", async () => {
  const useFactory = () =>
    new Promise<object>((resolve) => setImmediate(resolve, { names: { emails: 'renamed' } }));
  const { app, broker } = await compile({
    imports: [RabbitTestingModule, RabbitModule.forRootAsync({ useFactory })],
  });
  await app.init();

  expect(new Set(app.get(Publisher, { each: true })).size).toBe(1);
  await app.get(Publisher).send(Emails, { text: 'hello' });
  expect(broker.queued('renamed')).toHaveLength(1);
});

test('an app with only named connections gets no default one', async () => {
  const { app } = await compile({
    imports: [RabbitTestingModule, RabbitModule.forRoot({ connection: 'billing' })],
  });
  await app.init();

  await app.get<Publisher>(getRabbitToken(Publisher, 'billing')).send(Emails, { text: 'hello' });
  expect(() => app.get(Publisher).send(Emails, { text: 'hello' })).toThrow(
    'Publisher has no default connection',
  );
});
