import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Global, Injectable, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Consumer, defineQueue, Publisher, RabbitModule } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootModule, rawClient, spawnApp, testLogs, testVhost, until } from '../../support/index.js';
import { latch, recorder } from '../../support/recorder.js';

// The order rests on the `distance` of Nest's modules, which Nest does not document.

test.each(['first', 'last'])(
  'imported %s, it consumes inside all hooks and publishes in each',
  async (place) => {
    const raw = await rawClient();
    for (const queue of ['jobs', 'hooks']) await raw.declareQueue(queue);
    await raw.send('jobs', {});
    const consumersSeen: number[] = [];
    const hooked = (name: string) => {
      @Injectable()
      class Hooks {
        constructor(private readonly publisher: Publisher) {}
        private async report(hook: string) {
          await this.publisher.send('hooks', `${name} ${hook}`);
          consumersSeen.push(await raw.consumerCount('jobs'));
        }
        onModuleInit = () => this.report('init');
        onApplicationBootstrap = () => sleep(name === 'deep' ? 1000 : 0).then(() => this.report('bootstrap'));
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
    const imports = [RabbitModule.forRoot({ url: (await testVhost()).url }), Middle, Everywhere];
    const app = await bootModule({
      imports: place === 'first' ? imports : imports.toReversed(),
      providers: [Worker, hooked('root')],
    });
    await until(() => Worker.runs.length === 1);
    await app.close();

    expect(consumersSeen).toEqual([...Array(6).fill(0), -1, ...Array(9).fill(0)]);
    expect(await raw.depth('hooks')).toBe(15);
  },
);

test('an HTTP request that is still running at shutdown can publish', async () => {
  const [entered, closing] = [latch(), latch()];
  @Controller()
  class Front {
    constructor(private readonly publisher: Publisher) {}
    @Post()
    async order() {
      entered.open();
      await closing.opened.then(() => sleep(100));
      await this.publisher.send(defineQueue('orders'), 'late');
    }
    beforeApplicationShutdown = closing.open;
  }
  @Module({ imports: [RabbitModule.forRoot({ url: (await testVhost()).url })], controllers: [Front] })
  class App {}
  const app = await NestFactory.create(App, { logger: testLogs(), abortOnError: false });
  await app.listen(0, '127.0.0.1');
  const response = fetch(await app.getUrl(), { method: 'POST', headers: { connection: 'close' } });
  await entered.opened;
  await app.close();
  expect((await response).status).toBe(201);
  expect((await (await rawClient()).take('orders')).text).toBe('late');
});

test('on SIGTERM none starts anew, running handlers finish first, and at the deadline the rest go back', async () => {
  const raw = await rawClient();
  for (const queue of ['jobs', 'done']) await raw.declareQueue(queue);
  for (let id = 0; id < 10; id++) await raw.send('jobs', id);
  const app = await spawnApp('test/fixtures/draining-app.ts');
  await Promise.all([app.waitForLine('started 2'), app.waitForLine(/^ready$/)]);
  app.kill('SIGTERM');
  await app.exited;

  const story = app.lines().filter((line) => /^(started|aborted|database)/.test(line));
  expect(story).toEqual(['started 0', 'started 1', 'started 2', 'aborted 0', 'database closed']);
  expect((await raw.takeMany('done', 2)).map((message) => message.json())).toEqual([
    { id: 1, hadDatabase: true },
    { id: 2, hadDatabase: true },
  ]);
  const left = (await raw.takeMany('jobs', 8)).map(({ text }) => text);
  expect([left.sort().join(''), await raw.depth('jobs')]).toEqual(['03456789', 0]);
});
