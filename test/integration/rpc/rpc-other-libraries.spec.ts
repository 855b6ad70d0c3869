import { AmqpConnection, RabbitMQModule, RabbitRPC } from '@golevelup/nestjs-rabbitmq';
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, MessagePattern, type RmqOptions, Transport } from '@nestjs/microservices';
import { RpcClient, RpcHandler } from 'nestjs-warren';
import { lastValueFrom, range, toArray } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import { bootApp, bootModule, testLogs, testVhost } from '../../support/index.js';
import { counter, drain, numbers, serve } from '../../support/rpc.js';

const COUNT = { queue: 'counts', dialect: 'nest', pattern: 'count' } as const;

async function nestTransport(): Promise<RmqOptions> {
  return { transport: Transport.RMQ, options: { urls: [(await testVhost()).url], queue: 'counts' } };
}

test('a server of @nestjs/microservices answers an iteration and a cancellable call', async () => {
  @Controller()
  class Counts {
    @MessagePattern('count')
    count(to: number) {
      return range(0, to);
    }
  }
  @Module({ controllers: [Counts] })
  class Service {}
  const service = await NestFactory.createMicroservice(Service, {
    ...(await nestTransport()),
    logger: testLogs(),
  });
  onTestFinished(() => service.close());
  await service.listen();
  const rpc = (await bootApp()).get(RpcClient);

  expect(await drain(rpc.iterate(COUNT, 10, { window: 2 }))).toEqual({ values: numbers(10) });
  expect(await rpc.call(COUNT, 10, { cancellable: true })).toBe(9);
});

test('a cancellable handler of the nest dialect answers that client, and is paced by ours', async () => {
  const source = counter();
  const { rpc } = await serve(RpcHandler({ ...COUNT, cancellable: true }), source.count);
  const client = ClientProxyFactory.create(await nestTransport());
  onTestFinished(() => client.close());

  expect(await lastValueFrom(client.send('count', 3).pipe(toArray()))).toEqual([0, 1, 2]);
  for await (const n of rpc.iterate(COUNT, 1e9, { window: 2 })) if (n === 9) break;

  await expect.poll(() => source.ended).toBe(2);
  expect(source.produced).toBeLessThanOrEqual(3 + 10 + 2);
});

test('golevelup, which echoes our headers, answers and calls', async () => {
  class Old {
    @RabbitRPC({ exchange: 'shop', routingKey: 'old', queue: 'old' })
    double({ n }: { n: number }) {
      return n * 2;
    }
  }
  const root = RabbitMQModule.forRoot({
    uri: (await testVhost()).url,
    exchanges: [{ name: 'shop', type: 'topic' }],
    connectionInitOptions: { timeout: 30_000 },
  });
  const amqp = (await bootModule({ imports: [root], providers: [Old] })).get(AmqpConnection);
  const bindings = [{ exchange: 'shop', routingKeys: ['new'] }];
  const { rpc } = await serve(RpcHandler({ queue: 'new', bindings, cancellable: true }), ({ n }) => n * 3);
  const old = { exchange: 'shop', routingKey: 'old' };

  expect(await rpc.call(old, { n: 2 }, { cancellable: true })).toBe(4);
  expect(await drain(rpc.iterate(old, { n: 2 }))).toEqual({ values: [4] });
  expect(
    await amqp.request({ exchange: 'shop', routingKey: 'new', payload: { n: 2 }, timeout: 30_000 }),
  ).toBe(6);
});
