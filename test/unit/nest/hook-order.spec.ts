import { Controller, Global, Injectable, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Consumer, defineQueue, Publisher, RabbitAdmin, RabbitModule } from 'nestjs-warren';
import { RabbitTestingModule, TestBroker } from 'nestjs-warren/testing';
import { expect, test } from 'vitest';
import { bootModule } from '../../support/boot-app.js';
import { testLogs } from '../../support/logs.js';
import { boot, payloads } from '../../support/memory-app.js';
import { latch, recorder } from '../../support/recorder.js';
import { until } from '../../support/until.js';

// The order rests on the `distance` of Nest's modules, which Nest does not document.

test.each(['first', 'last'])(
  'imported %s, it consumes inside all hooks and publishes in each',
  async (place) => {
    const broker = new TestBroker({ idleTimeoutMs: 30_000 });
    broker.declare({ queues: [{ name: 'jobs' }, { name: 'hooks' }] });
    // The job waits in its queue before the app starts.
    const sender = await boot({}, broker);
    await sender.publisher.send('jobs', {});
    await sender.app.close();
    const consumersSeen: number[] = [];
    const hooked = (name: string) => {
      @Injectable()
      class Hooks {
        constructor(
          private readonly publisher: Publisher,
          private readonly admin: RabbitAdmin,
        ) {}
        private async report(hook: string) {
          await this.publisher.send('hooks', `${name} ${hook}`);
          consumersSeen.push((await this.admin.checkQueue('jobs'))!.consumerCount);
        }
        onModuleInit = () => this.report('init');
        // A consumer that had started too early would be attached by the time that all is idle.
        onApplicationBootstrap = () => broker.idle().then(() => this.report('bootstrap'));
        onModuleDestroy = () => this.report('destroy');
        beforeApplicationShutdown = () => this.report('before');
        onApplicationShutdown = () => this.report('shutdown');
      }
      return Hooks;
    };
    @Module({ providers: [hooked('deep')] })
    class Deep {}
    @Module({ imports: [Deep] })
    class Middle {}
    @Global()
    @Module({ providers: [hooked('global')] })
    class Everywhere {}

    const Worker = recorder(Consumer({ queue: 'jobs' }), () => consumersSeen.push(-1));
    const imports = [RabbitModule.forRoot({}), RabbitTestingModule.forRoot(broker), Middle, Everywhere];
    const app = await bootModule({
      imports: place === 'first' ? imports : imports.toReversed(),
      providers: [Worker, hooked('root')],
    });
    await until(() => Worker.runs.length === 1);
    await app.close();

    expect(consumersSeen).toEqual([...Array(6).fill(0), -1, ...Array(9).fill(0)]);
    expect(broker.queued('hooks')).toHaveLength(15);
  },
);

test('an HTTP request that is still running at shutdown can publish', async () => {
  const entered = latch();
  @Controller()
  class Front {
    constructor(private readonly publisher: Publisher) {}
    @Post()
    async order() {
      entered.open();
      // Nest closes the HTTP server between its last two hooks, and waits for this request.
      await until(() => !app.getHttpServer().listening);
      await this.publisher.send(defineQueue('orders'), 'late');
    }
  }
  @Module({ imports: [RabbitModule.forRoot({}), RabbitTestingModule], controllers: [Front] })
  class App {}
  const app = await NestFactory.create(App, { logger: testLogs(), abortOnError: false });
  await app.listen(0, '127.0.0.1');
  const response = fetch(await app.getUrl(), { method: 'POST', headers: { connection: 'close' } });
  const broker = app.get(TestBroker);
  await entered.opened;
  await app.close();
  expect((await response).status).toBe(201);
  expect(payloads(broker.queued('orders'))).toEqual(['late']);
});
