import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { Consumer, Outcome, PoisonQueues, RabbitModule } from 'nestjs-warren';
import { RabbitTestingModule, TestBroker } from 'nestjs-warren/testing';
import { expect, onTestFinished, test } from 'vitest';
import { boot } from '../../support/memory-app.js';

test("an admin route's poison operations run on the in-memory broker", async () => {
  @Injectable()
  class Worker {
    isBroken = true;
    readonly done: unknown[] = [];

    @Consumer({ queue: 'jobs' })
    work(job: unknown) {
      return this.isBroken ? Outcome.poison('broken') : void this.done.push(job);
    }
  }
  const metadata = { imports: [RabbitModule.forRoot({}), RabbitTestingModule], providers: [Worker] };
  const app = await Test.createTestingModule(metadata).compile();
  app.useLogger(false);
  await app.init();
  onTestFinished(() => app.close());
  const [broker, poison, worker] = [app.get(TestBroker), app.get(PoisonQueues), app.get(Worker)];
  for (const id of [1, 2, 3]) await broker.deliver('jobs', { id });
  worker.isBroken = false;

  expect((await poison.list('jobs')).groups).toMatchObject([{ error: 'broken', count: 3 }]);
  await poison.purge('jobs', { limit: 1 });
  await poison.replay('jobs');
  await broker.idle();

  expect(worker.done).toEqual([{ id: 2 }, { id: 3 }]);
  expect((await poison.list('jobs')).count).toBe(0);
});

test('on the in-memory broker, a replay does not wait for a handler that waits for the clock', async () => {
  const { app, broker, consumers } = await boot();
  let outcome = Outcome.poison('broken');
  await consumers.subscribe({ queue: 'jobs', concurrency: 1, prefetch: 1 }, () => outcome);
  for (const id of [1, 2, 3, 4]) await broker.deliver('jobs', { id });
  outcome = Outcome.retry({ delayMs: 60_000 });

  expect(await app.get(PoisonQueues).replay('jobs')).toMatchObject({ count: 4 });
});

test('a replay ends when every message fails again', async () => {
  const { app, broker, consumers, publisher } = await boot();
  const poison = app.get(PoisonQueues);
  let runs = 0;
  await consumers.subscribe({ queue: 'jobs', concurrency: 50 }, () => {
    runs++;
    return Outcome.poison('still broken');
  });
  await Promise.all(Array.from({ length: 700 }, (_, id) => publisher.send('jobs', { id })));
  await broker.idle();
  runs = 0;

  expect(await poison.replay('jobs')).toMatchObject({ count: 700 });

  await broker.idle();
  expect((await poison.list('jobs')).count).toBe(700);
  expect(runs).toBe(700);
});
