import { Consumer, Outcome } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient, TestClock, testVhost, until } from '../../support/index.js';
import { fail, recorder } from '../../support/recorder.js';

const payload = z.object({ id: z.number() });

test('unreadable bodies are parked unchanged with one line each, and the consumer goes on', async () => {
  const Worker = recorder(Consumer({ queue: 'jobs', payload, prefetch: 1 }));
  const [app, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  const bodies = ['{"id": "hunter2', '', '\x00\xff\xfe\x80', '{"id":"hunter2"}'].map((text) =>
    Buffer.from(text, 'latin1'),
  );
  for (const body of [...bodies, { id: 1 }]) await raw.send('jobs', body);

  const parked = await raw.takeMany('jobs.poison', 4);
  expect(parked.map(({ content }) => content)).toEqual(bodies);
  const reasons = parked.map(({ headers }) => headers['X-Poison-Reason']);
  expect(reasons).toEqual(['malformed', 'invalid', 'malformed', 'invalid']);
  await expect.poll(() => Worker.payloads()).toEqual([{ id: 1 }]);
  expect(app.logs.lines('warn', 'error')).toHaveLength(4);
  expect(JSON.stringify([app.logs.lines(), parked.map(({ headers }) => headers)])).not.toContain('hunter2');
});

test('onMalformed gets the bytes and the cause, and cannot have the message retried', async () => {
  const asked: string[] = [];
  const onMalformed = (bytes: Buffer, cause: Error) => {
    asked.push(`${bytes.toString()}: ${cause.message}`);
    return bytes.toString() === '[' ? Outcome.ack() : Outcome.republish();
  };
  const Worker = recorder(Consumer({ queue: 'jobs', prefetch: 1, onMalformed }));
  const [app, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  for (const body of ['[', 'x']) await raw.send('jobs', body);
  expect((await raw.take('jobs.poison')).text).toBe('x');
  await app.close();
  expect(asked).toEqual([
    '[: the body is not valid JSON: it ends too early',
    'x: the body is not valid JSON',
  ]);
  expect([Worker.runs.length, await raw.depth('jobs')]).toEqual([0, 0]);
});

test('poison goes to a named queue, an exchange, the log or nowhere', async () => {
  const raw = await rawClient();
  await raw.declareExchange('graves');
  await raw.declareQueue('plot');
  await raw.bind('plot', 'graves', 'rip');
  const targets = {
    a: { queue: 'bin' },
    b: { exchange: 'graves', routingKey: 'rip' },
    c: 'log',
    d: 'drop',
  } as const;
  const providers = Object.entries(targets).map(([queue, poison]) =>
    recorder(Consumer({ queue, poison }), () => Outcome.poison(), queue),
  );
  const app = await bootApp({ providers, options: { redactPayload: false } });
  for (const queue of Object.keys(targets)) await raw.send(queue, { from: queue });

  expect([(await raw.take('bin')).json(), (await raw.take('plot')).json()]).toEqual([
    { from: 'a' },
    { from: 'b' },
  ]);
  await until(() => providers.every(({ runs }) => runs.length === 1));
  await app.close();
  expect([await raw.depth('c'), await raw.depth('d')]).toEqual([0, 0]);
  expect([await raw.queueExists('c.poison'), await raw.queueExists('d.poison')]).toEqual([false, false]);
  expect(app.logs.matching(/c\.handle gave up.*discarded.*Payload: {"from":"c"}/)).toHaveLength(1);
  expect(app.logs.matching('d.handle gave up')).toEqual([]);
});

test('deleted wait and poison queues are declared again', async () => {
  const Worker = recorder(Consumer({ queue: 'jobs', retry: { maxAttempts: 2, delaysMs: [50] } }), () =>
    fail(),
  );
  const [, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  for (const id of [1, 2]) {
    await raw.send('jobs', id);
    expect((await raw.take('jobs.poison')).json()).toBe(id);
    for (const queue of ['jobs.poison', 'jobs.wait.50']) await raw.deleteQueue(queue);
  }
  expect(Worker.payloads()).toEqual([1, 1, 2, 2]);
});

test.each([
  ['jobs.poison', Outcome.poison()],
  ['jobs.wait.100', Outcome.republish({ delayMs: 100 })],
])('while %s refuses the copy, the original stays and is not run again', async (side, outcome) => {
  const raw = await rawClient();
  await raw.declareQueue(side, { arguments: { 'x-max-length': 0, 'x-overflow': 'reject-publish' } });
  const Worker = recorder(Consumer({ queue: 'jobs' }), () => outcome);
  const clock = new TestClock();
  const app = await bootApp({ providers: [Worker], clock });
  await raw.send('jobs', { id: 1 });
  await clock.hurry(
    10,
    until(() => app.logs.matching('the original stays with the broker').length > 0),
  );
  await app.close();
  expect(Worker.runs).toHaveLength(1);
  expect((await raw.take('jobs')).json()).toEqual({ id: 1 });
});

test('a copy that reaches no queue is tried again until it does', async () => {
  const raw = await rawClient();
  await raw.declareExchange('graves', 'fanout');
  const Worker = recorder(Consumer({ queue: 'jobs', poison: { exchange: 'graves' } }), () =>
    Outcome.poison(),
  );
  const app = await bootApp({ providers: [Worker] });
  await raw.send('jobs', { id: 1 });
  await until(() => app.logs.matching('the original stays with the broker').length > 0);
  await raw.declareQueue('plot');
  await raw.bind('plot', 'graves', '');
  expect((await raw.take('plot')).json()).toEqual({ id: 1 });
  expect(Worker.runs).toHaveLength(1);
});

test('republishExchange serves an account that may not use the default exchange', async () => {
  const { url } = await (await testVhost()).addUser({ write: '^(jobs.*|again)$' });
  const Worker = recorder(
    Consumer({ queue: 'jobs', republishExchange: 'again', retry: { maxAttempts: 2, delaysMs: [50] } }),
    () => fail(),
  );
  const [, raw] = [await bootApp({ providers: [Worker], options: { url } }), await rawClient()];
  await raw.send('jobs', {}, { userId: 'guest' });
  expect((await raw.take('jobs.poison')).headers['X-Original-User-Id']).toBe('guest');
  expect(Worker.runs.map(({ ctx }) => [ctx.exchange, ctx.routingKey])).toEqual([
    ['', 'jobs'],
    ['', 'jobs'],
  ]);
});

test('a handler with a republishExchange starts on a queue that its account may not bind', async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  const { url } = await (await testVhost()).addUser({ write: '^(jobs\\.poison|again)$' });
  const Worker = recorder(Consumer({ queue: 'jobs', republishExchange: 'again' }), () => Outcome.poison());
  await bootApp({ providers: [Worker], options: { url } });

  await raw.send('jobs', 1);

  expect((await raw.take('jobs.poison')).text).toBe('1');
});

test('a body over maxMessageBytes, and one whose headers are nearly full, are still parked', async () => {
  const Worker = recorder(Consumer({ queue: 'jobs', prefetch: 1 }), () => Outcome.poison('é'.repeat(5000)));
  await bootApp({ providers: [Worker], options: { maxMessageBytes: 100 } });
  const raw = await rawClient();
  const filler = 'x'.repeat(65_000);
  await raw.send('jobs', { text: 'x'.repeat(200) });
  await raw.send('jobs', {}, { headers: { filler } });
  await raw.send('jobs', {});
  const [large, full, plain] = await raw.takeMany('jobs.poison', 3);
  expect([large!.content.length, large!.headers['X-Poison-Reason']]).toEqual([211, 'malformed']);
  expect(full!.headers).toMatchObject({ filler, 'X-Poison-Error': expect.stringMatching(/^é{1,400}$/) });
  expect(plain!.headers['X-Poison-Error']).toBe('é'.repeat(512));
});
