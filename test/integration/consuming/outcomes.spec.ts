import { Consumer, Outcome, Publisher } from 'nestjs-warren';
import { EMPTY, of, throwError } from 'rxjs';
import { expect, test } from 'vitest';
import { bootApp, rawClient, testVhost, until } from '../../support/index.js';
import { fail, latch, recorder } from '../../support/recorder.js';

const queueNames = async () => (await (await testVhost()).queues()).map(({ name }) => name).sort();

test('a value, a promise, an observable and Outcome.ack() all ack', async () => {
  const results = [undefined, false, Promise.resolve(1), of(1, 2), EMPTY, Outcome.ack()];
  const Worker = recorder(Consumer({ queue: 'jobs' }), (index) => results[index]);
  const [app, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  for (const index of results.keys()) await raw.send('jobs', index);
  await until(() => Worker.runs.length === results.length);
  await app.close();
  expect([await raw.depth('jobs'), await raw.depth('jobs.poison')]).toEqual([0, 0]);
  expect(app.logs.lines('warn', 'error')).toEqual([]);
});

test('a message that always fails gets spaced attempts and is parked, and holds up no other', async () => {
  const Worker = recorder(
    Consumer({ queue: 'jobs', prefetch: 1, retry: { maxAttempts: 4, delaysMs: [700, 110] } }),
    ({ card }) => card && fail('declined'),
  );
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  await raw.send('jobs', { card: '4111-1111' }, { messageId: 'bad' });
  await raw.send('jobs', {}, { messageId: 'good' });
  const app = await bootApp({ providers: [Worker] });

  expect((await raw.take('jobs.poison')).headers).toMatchObject({
    'X-Poison-Reason': 'attempts-exhausted',
    'X-Poison-Error': 'declined',
    'X-Republish-Count': 4,
  });
  const order = Worker.runs.map(({ ctx }) => `${ctx.messageId} ${ctx.attempt}`);
  expect(order).toEqual(['bad 1', 'good 1', 'bad 2', 'bad 3', 'bad 4']);
  const times = Worker.runs.filter(({ payload }) => payload.card).map(({ at }) => at);
  for (const [index, delayMs] of [700, 110, 110].entries())
    expect(times[index + 1]! - times[index]!).toBeGreaterThan(delayMs - 5);

  const lines = app.logs.lines('warn', 'error');
  expect(lines).toHaveLength(4);
  expect(lines[0]).toContain(
    'Worker.handle failed on message bad from queue "jobs" (attempt 1 of 4): declined. Next: republished, to retry in 700 ms.',
  );
  expect(lines[3]).toContain('Next: parked as poison (attempts-exhausted) in queue "jobs.poison"');
  expect(app.logs.matching(/4111-1111|guest/)).toEqual([]);
});

test('by default a throw, a rejection and a failing observable wait a second, of five attempts', async () => {
  const ways = [fail, async () => fail(), () => throwError(() => new Error('it broke'))];
  const Worker = recorder(Consumer({ queue: 'jobs' }), (index, ctx) => ctx.attempt === 1 && ways[index]!());
  const [app, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  for (const index of ways.keys()) await raw.send('jobs', index);
  await until(() => Worker.runs.length === 6);
  expect(
    app.logs.matching('(attempt 1 of 5): it broke. Next: republished, to retry in 1000 ms'),
  ).toHaveLength(3);
  expect(await queueNames()).toEqual(['jobs', 'jobs.poison', 'jobs.wait.1000']);
});

test('by default the later attempts wait 5, 30 and 120 seconds, and the fifth is the last', async () => {
  await bootApp({ providers: [recorder(Consumer({ queue: 'jobs' }), () => fail())] });
  const raw = await rawClient();
  for (const spent of [1, 2, 3, 4])
    await raw.send('jobs', spent, { headers: { 'X-Republish-Count': spent, 'X-Original-Queue': 'jobs' } });
  const queues = ['jobs.wait.30000', 'jobs.wait.120000', 'jobs.poison'];
  for (const [index, queue] of queues.entries()) expect((await raw.take(queue)).json()).toBe(index + 2);
  await expect.poll(queueNames).toContain('jobs.wait.5000');
});

test('republish rounds its delay onto the ladder, adds headers, and can spend no attempt', async () => {
  const outcomes = [
    Outcome.republish({ delayMs: 5, counted: false, headers: { step: 'one' } }),
    Outcome.republish({ delayMs: 101, counted: false }),
    Outcome.republish({ delayMs: 119 }),
  ];
  const Worker = recorder(Consumer({ queue: 'jobs', retry: { maxAttempts: 2 } }), () => outcomes.shift());
  await (await bootApp({ providers: [Worker] })).get(Publisher).send('jobs', {});
  await until(() => Worker.runs.length === 4);
  expect(Worker.runs.map(({ ctx }) => ctx.attempt)).toEqual([1, 1, 1, 2]);
  expect(Worker.runs.map(({ ctx }) => ctx.headers.step)).toEqual([undefined, 'one', 'one', 'one']);
  expect(await queueNames()).toEqual(['jobs', 'jobs.poison', 'jobs.wait.100', 'jobs.wait.120']);
});

test('a republished message waits in the broker, and outlives the app that failed it', async () => {
  const First = recorder(Consumer({ queue: 'jobs' }), () => Outcome.republish({ delayMs: 500 }));
  const [app, raw] = [await bootApp({ providers: [First] }), await rawClient()];
  await raw.send('jobs', { id: 1 });
  await until(() => First.runs.length > 0);
  await app.close();
  const Second = recorder(Consumer({ queue: 'jobs' }));
  await bootApp({ providers: [Second] });
  expect((await until(() => Second.runs[0])).ctx.attempt).toBe(First.runs.length + 1);
});

test('retry keeps its place and gets a fresh payload, until its attempts run out', async () => {
  const seen: string[] = [];
  const Worker = recorder(
    Consumer({ queue: 'jobs', concurrency: 1, retry: { maxAttempts: 3, delaysMs: [20] } }),
    (job, ctx) => {
      seen.push(`${job.name} ${ctx.attempt}`);
      job.name = 'changed';
      return job.fails && Outcome.retry({ counted: seen.length > 1 });
    },
  );
  const [, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  await raw.send('jobs', { name: 'a', fails: true });
  await raw.send('jobs', { name: 'b' });
  expect((await raw.take('jobs.poison')).json()).toEqual({ name: 'a', fails: true });
  await expect.poll(() => seen).toEqual(['a 1', 'a 1', 'a 2', 'a 3', 'b 1']);
  expect(await queueNames()).toEqual(['jobs', 'jobs.poison']);
});

test('requeue is uncounted and paced, and never reaches the delivery limit of an existing queue', async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs', { arguments: { 'x-queue-type': 'quorum', 'x-delivery-limit': 11 } });
  const Worker = recorder(Consumer({ queue: 'jobs', retry: { maxAttempts: 1 } }), () =>
    Worker.runs.length < 15 ? Outcome.requeue() : Outcome.ack(),
  );
  const app = await bootApp({ providers: [Worker] });
  await raw.send('jobs', {});
  await until(() => Worker.runs.length === 15);
  await app.close();

  expect(new Set(Worker.runs.map(({ ctx }) => ctx.attempt))).toEqual(new Set([1]));
  expect(Worker.runs.slice(0, 2).map(({ ctx }) => ctx.redelivered)).toEqual([false, true]);
  expect(
    Math.max(...Worker.runs.map(({ ctx }) => Number(ctx.headers['x-delivery-count'] ?? 0))),
  ).toBeLessThanOrEqual(10);
  expect(Worker.runs[14]!.at - Worker.runs[0]!.at).toBeGreaterThan(14 * 190);
  expect([await raw.depth('jobs'), await raw.depth('jobs.poison')]).toEqual([0, 0]);
});

test("poison parks at once, and reject goes to the queue's dead-letter exchange", async () => {
  const queueOptions = { arguments: { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': 'dead' } };
  const Worker = recorder(Consumer({ queue: 'jobs', queueOptions }), ({ how }) =>
    how === 'poison' ? Outcome.poison('no such user') : Outcome.reject(),
  );
  const [, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  await raw.declareQueue('dead');
  for (const how of ['poison', 'reject']) await raw.send('jobs', { how });
  expect((await raw.take('jobs.poison')).headers).toMatchObject({
    'X-Poison-Reason': 'handler',
    'X-Poison-Error': 'no such user',
  });
  expect((await raw.take('dead')).json()).toEqual({ how: 'reject' });
  expect(Worker.runs).toHaveLength(2);
});

test('onError takes a name or a function, and a function that fails costs no message', async () => {
  const Named = recorder(Consumer({ queue: 'named', onError: 'poison' }), () => fail());
  const Asked = recorder(
    Consumer({
      queue: 'asked',
      retry: { maxAttempts: 2, delaysMs: [0] },
      onError: (error, ctx) =>
        ctx.attempt === 1 ? fail('bad policy') : Outcome.poison(`saw ${(error as Error).message}`),
    }),
    () => fail(),
    'Asked',
  );
  const [app, raw] = [await bootApp({ providers: [Named, Asked] }), await rawClient()];
  for (const queue of ['named', 'asked']) await raw.send(queue, {});
  expect((await raw.take('named.poison')).headers['X-Poison-Error']).toBe('it broke');
  expect((await raw.take('asked.poison')).headers['X-Poison-Error']).toBe('saw it broke');
  expect([Named.runs.length, Asked.runs.length]).toEqual([1, 2]);
  expect(app.logs.matching('onError failed: bad policy')).toHaveLength(1);
});

test('a timeout aborts the signal and republishes, and the late verdict is dropped quietly', async () => {
  const late = latch();
  const Worker = recorder(
    Consumer({ queue: 'jobs', concurrency: 1, timeoutMs: 50, retry: { delaysMs: [0] } }),
    (_, ctx) => ctx.attempt === 1 && late.opened.then(() => Outcome.poison('too late')),
  );
  const [app, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  await raw.send('jobs', {});
  await until(() => Worker.runs.length === 2);
  late.open();
  await app.close();
  expect(Worker.runs.map(({ ctx }) => ctx.signal.reason?.code)).toEqual(['TIMEOUT', undefined]);
  expect([await raw.depth('jobs'), await raw.depth('jobs.poison')]).toEqual([0, 0]);
  expect(app.logs.lines('warn', 'error')).toEqual([expect.stringContaining('Worker.handle timed out on')]);
});

test.each([
  [{}, 10, 20],
  [{ concurrency: 3 }, 3, 6],
  [{ concurrency: 8, prefetch: 2, timeoutMs: 0 }, 2, 2],
])('%o runs %i at once and holds %i', async (options, running, held) => {
  const { open, opened } = latch();
  const Worker = recorder(Consumer({ queue: 'jobs', ...options }), () => opened);
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  await Promise.all(Array.from({ length: 30 }, (_, index) => raw.send('jobs', index)));
  await bootApp({ providers: [Worker] });
  await expect.poll(async () => [Worker.runs.length, await raw.depth('jobs')]).toEqual([running, 30 - held]);
  open();
  await until(() => Worker.runs.length === 30);
});
