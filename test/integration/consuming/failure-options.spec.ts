import { Consumers, Outcome, Publisher, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, testVhost, until } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';

const fail = () => {
  throw new Error('no');
};

test('republishExchange retries, delays and parks for an account without the default exchange', async () => {
  const { url } = await (await testVhost()).addUser({ write: '^(again|jobs.*)$' });
  const retry = { maxAttempts: 3, delaysMs: [0, 100] };
  const { app, outage } = await bootWithOutages({
    options: { url, consumers: { republishExchange: 'again', retry } },
  });
  const [publisher, raw] = [app.get(Publisher), await rawClient()];
  const seen: string[] = [];
  await app.get(Consumers).subscribe('jobs', (job, ctx) => {
    seen.push(`${job} ${ctx.attempt} ${ctx.exchange}/${ctx.routingKey}`);
    if (job === 1) fail();
  });
  await expect(publisher.send('jobs', 0)).rejects.toMatchObject({ code: 'ACCESS_REFUSED' });
  await outage(async () => (await raw.channel()).deleteExchange('again'));

  await raw.send('jobs', 1);

  expect((await raw.take('jobs.poison')).headers['X-Poison-Reason']).toBe('attempts-exhausted');
  expect(seen).toEqual(['1 1 /jobs', '1 2 /jobs', '1 3 /jobs']);
  await publisher.send('jobs', 2, { delayMs: 100 });
  await expect.poll(() => seen.at(-1)).toMatch(/^2 1 /);
});

test('poison goes to a named queue, to an exchange, to the log or nowhere', async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  await raw.declareQueue('graves');
  await raw.bind('graves', 'amq.topic', '#');
  const poisoned: string[] = [];
  app.get(RabbitMonitor).notices$.subscribe((one) => one.type === 'poisoned' && poisoned.push(one.queue));
  const targets = {
    named: { queue: 'parked' },
    keyed: { exchange: 'amq.topic', routingKey: 'dead' },
    unkeyed: { exchange: 'amq.topic' },
    logged: 'log',
    dropped: 'drop',
  } as const;

  for (const [queue, poison] of Object.entries(targets)) {
    const handle = await app.get(Consumers).subscribe({ queue, poison }, () => Outcome.poison('bad'));
    await raw.send(queue, 1);
    await until(() => poisoned.includes(queue));
    await handle.close();
    expect([await raw.depth(queue), await raw.queueExists(`${queue}.poison`)]).toEqual([0, false]);
  }

  expect((await raw.take('parked')).headers['X-Original-Queue']).toBe('named');
  expect((await raw.takeMany('graves', 2)).map(({ fields }) => fields.routingKey)).toEqual([
    'dead',
    'unkeyed',
  ]);
  expect(app.logs.lines('error').filter((line) => line.includes('"logged"'))).toHaveLength(1);
  expect(app.logs.lines('error', 'warn').filter((line) => line.includes('"dropped"'))).toEqual([]);
});

test('onMalformed gets the bytes and the cause, and a message is parked unless it says ack', async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  const causes: string[] = [];
  const onMalformed = (bytes: Buffer, cause: Error) => {
    causes.push(cause.message);
    return bytes.includes('ack') ? Outcome.ack() : bytes.includes('retry') ? Outcome.retry() : fail();
  };
  await app.get(Consumers).subscribe({ queue: 'jobs', onMalformed }, fail);

  for (const body of ['{ack', '{retry', '{throw']) await raw.send('jobs', body);

  expect((await raw.takeMany('jobs.poison', 2)).map(({ text }) => text)).toEqual(['{retry', '{throw']);
  expect(causes).toEqual(Array(3).fill(expect.stringContaining('not valid JSON')));
});

test('an outcome with counted: false spends no attempt', async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  const free = { counted: false, delayMs: 100 };
  const outcomes = [Outcome.republish(free), Outcome.retry(free), Outcome.retry({ delayMs: 0 })];
  const attempts: number[] = [];
  await app.get(Consumers).subscribe({ queue: 'jobs', retry: { maxAttempts: 2 } }, (_, ctx) => {
    attempts.push(ctx.attempt);
    return outcomes.shift() ?? fail();
  });

  await raw.send('jobs', 1);

  expect((await raw.take('jobs.poison')).headers['X-Poison-Reason']).toBe('attempts-exhausted');
  expect(attempts).toEqual([1, 1, 1, 2]);
});

test.each([
  [true, 0],
  [false, 1],
])('with redactPayload: %s, %i log lines show the body', async (redactPayload, lines) => {
  const [app, raw] = [await bootApp({ options: { redactPayload } }), await rawClient()];
  await app.get(Consumers).subscribe({ queue: 'jobs', retry: { maxAttempts: 1 } }, fail);

  await raw.send('jobs', { card: 'four-one-one-one' });
  await raw.take('jobs.poison');

  expect(app.logs.matching('four-one-one-one')).toHaveLength(lines);
});

test('poison targets, policies, the correlation strategy and codecs hold across a reconnect', async () => {
  const backwards = {
    contentTypes: ['application/x-backwards'],
    encode: (value: unknown) => Buffer.from(String(value)).reverse(),
    decode: (bytes: Buffer) => Buffer.from(bytes).reverse().toString(),
  };
  const options = { codecs: [backwards], correlation: { create: () => 'made-here' } };
  const [{ app, outage }, raw] = [await bootWithOutages({ options }), await rawClient()];
  const seen: string[] = [];
  const onMalformed = () => Outcome.poison('unreadable');
  await app
    .get(Consumers)
    .subscribe({ queue: 'jobs', poison: { queue: 'parked' }, onMalformed }, (job, ctx) => {
      const isFirst = seen.push(`${job} ${ctx.attempt} ${ctx.correlationId}`) === 1;
      return isFirst ? Outcome.republish({ delayMs: 100, counted: false }) : Outcome.ack();
    });
  await outage(() => raw.deleteQueue('parked'));

  await app.get(Publisher).send('jobs', 'abc', { contentType: 'application/x-backwards', compress: 'gzip' });
  await raw.send('jobs', '{cut');

  expect((await raw.take('parked')).headers['X-Poison-Error']).toBe('unreadable');
  await expect.poll(() => seen).toEqual(['abc 1 made-here', 'abc 1 made-here']);
});
