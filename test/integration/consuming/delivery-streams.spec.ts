import { Consumers, defineQueue, Outcome, type PendingDelivery, Publisher, RabbitAdmin } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { rawClient, until } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';

const Jobs = defineQueue('jobs', { payload: z.number() });

async function withJobs(...jobs: number[]) {
  const { app, outage } = await bootWithOutages();
  await app.get(RabbitAdmin).declareQueue('jobs');
  for (const job of jobs) await app.get(Publisher).send(Jobs, job);
  const seen: PendingDelivery<number>[] = [];
  const keep = (delivery: PendingDelivery<number>) => void seen.push(delivery);
  const payloads = () => seen.map(({ payload }) => payload);
  return { app, outage, consumers: app.get(Consumers), raw: await rawClient(), seen, keep, payloads };
}

describe('consumers.stream', () => {
  test('emits no more than prefetch until some are settled', async () => {
    const { consumers, raw, seen, keep, payloads } = await withJobs(1, 2, 3, 4, 5);
    const subscription = consumers.stream(Jobs, { prefetch: 2 }).subscribe(keep);
    await expect.poll(payloads).toEqual([1, 2]);
    await expect.poll(() => raw.depth('jobs')).toBe(3);

    await seen[0]!.settle();

    await expect.poll(payloads).toEqual([1, 2, 3]);
    await expect.poll(() => raw.depth('jobs')).toBe(2);
    subscription.unsubscribe();
  });

  test('hands back what is unsettled on unsubscribing, and can be subscribed to again', async () => {
    const { consumers, raw, seen, keep, payloads } = await withJobs(1, 2, 3);
    const stream = consumers.stream(Jobs);
    const first = stream.subscribe(keep);
    await until(() => seen.length === 3);
    await seen[1]!.settle(Outcome.ack());

    first.unsubscribe();
    await expect.poll(async () => [await raw.depth('jobs'), await raw.consumerCount('jobs')]).toEqual([2, 0]);
    expect(seen.splice(0).map(({ ctx }) => ctx.signal.aborted)).toEqual([true, false, true]);

    const second = stream.subscribe(keep);
    await expect.poll(() => payloads().sort((a, b) => a - b)).toEqual([1, 3]);
    expect(seen.map(({ ctx }) => ctx.attempt)).toEqual([1, 1]);
    second.unsubscribe();
  });

  test('retries a delivery that is left unsettled, and at last parks it', async () => {
    const { consumers, raw, seen, keep } = await withJobs(1);
    consumers.stream(Jobs, { timeoutMs: 50, retry: { maxAttempts: 2, delaysMs: [100] } }).subscribe(keep);
    await until(() => seen.length === 2);

    expect((await raw.take('jobs.poison')).headers['X-Poison-Reason']).toBe('attempts-exhausted');
    expect(seen.map(({ ctx }) => [ctx.attempt, ctx.signal.reason.code])).toEqual([
      [1, 'TIMEOUT'],
      [2, 'TIMEOUT'],
    ]);
  });

  test('goes on across a reconnect, and drops a verdict from before it', async () => {
    const { consumers, raw, outage, seen, keep, payloads } = await withJobs(1);
    const subscription = consumers.stream(Jobs).subscribe(keep);
    await until(() => seen.length === 1);

    await outage();
    await expect.poll(payloads).toEqual([1, 1]);
    await seen[0]!.settle(Outcome.poison('late'));
    await seen[1]!.settle(Outcome.poison('in time'));

    expect(seen[1]!.ctx.redelivered).toBe(true);
    expect((await raw.take('jobs.poison')).headers['X-Poison-Error']).toBe('in time');
    expect(await raw.depth('jobs.poison')).toBe(0);
    subscription.unsubscribe();
  });

  test('works with for await, parks what is invalid, and hands back the rest on a break', async () => {
    const { consumers, raw } = await withJobs();
    for (const body of ['1', '"two"', '3', '4']) await raw.send('jobs', body);
    const handled: number[] = [];

    for await (const { payload, settle } of consumers.stream(Jobs)) {
      await settle();
      if (handled.push(payload) === 2) break;
    }

    expect(handled).toEqual([1, 3]);
    expect((await raw.take('jobs.poison')).text).toBe('"two"');
    expect((await raw.take('jobs')).text).toBe('4');
  });

  test('ends a for await loop when the app closes', async () => {
    const { app, consumers, raw } = await withJobs(1);
    const handled: number[] = [];
    const loop = (async () => {
      for await (const { payload, settle } of consumers.stream(Jobs)) {
        await settle();
        handled.push(payload);
      }
    })();
    await until(() => handled.length === 1);

    await app.close();
    await loop;

    expect(await raw.depth('jobs')).toBe(0);
  });

  test('fails for a wrong option or a queue that the broker refuses, and leaves no trace', async () => {
    const { consumers, outage } = await withJobs();
    const first = (options: object) => consumers.stream('jobs', options)[Symbol.asyncIterator]().next();

    await expect(first({ prefech: 1 })).rejects.toMatchObject({ code: 'CONFIG' });
    await expect(first({ queueOptions: { type: 'classic' } })).rejects.toMatchObject({
      code: 'TOPOLOGY_CONFLICT',
    });
    await outage();
    expect(await consumers.pull(Jobs)).toBeUndefined();
  });
});

describe('consumers.pull', () => {
  test('gives one delivery at a time, passes over an invalid one, and then gives undefined', async () => {
    const { consumers, raw } = await withJobs(1);
    for (const body of ['"two"', '3']) await raw.send('jobs', body);

    const pulled = [await consumers.pull(Jobs), await consumers.pull(Jobs), await consumers.pull(Jobs)];
    await pulled[0]!.settle();
    await pulled[1]!.settle(Outcome.requeue());

    expect(pulled.map((delivery) => delivery?.payload)).toEqual([1, 3, undefined]);
    expect((await raw.take('jobs.poison')).text).toBe('"two"');
    expect((await raw.take('jobs')).text).toBe('3');
  });

  test('retries through the broker, on request and when left unsettled', async () => {
    const { consumers, raw } = await withJobs(1);
    const retry = { maxAttempts: 2, delaysMs: [100] };

    await (await consumers.pull(Jobs, { retry }))!.settle(Outcome.retry());
    const again = await until(() => consumers.pull(Jobs, { retry, timeoutMs: 50 }));

    expect(again.ctx.attempt).toBe(2);
    expect((await raw.take('jobs.poison')).headers['X-Poison-Reason']).toBe('attempts-exhausted');
  });

  test('gives an unsettled message again after a reconnect', async () => {
    const { consumers, outage } = await withJobs(1);
    const before = (await consumers.pull(Jobs))!;

    await outage();
    await before.settle();
    const after = await until(() => consumers.pull(Jobs));
    await after.settle();

    expect([before.ctx.signal.aborted, after.payload, after.ctx.redelivered]).toEqual([true, 1, true]);
  });

  test('declares a deleted queue again, and refuses a stream queue or a closed app', async () => {
    const { app, consumers, raw } = await withJobs();
    expect(await consumers.pull(Jobs)).toBeUndefined();
    await raw.deleteQueue('jobs');

    expect(await consumers.pull(Jobs)).toBeUndefined();
    expect(await raw.queueExists('jobs')).toBe(true);
    await app.get(RabbitAdmin).declareQueue('log', { type: 'stream' });
    await expect(consumers.pull('log')).rejects.toMatchObject({ code: 'CONFIG' });
    await app.close();
    await expect(consumers.pull(Jobs)).rejects.toMatchObject({ code: 'CLOSED' });
  });
});
