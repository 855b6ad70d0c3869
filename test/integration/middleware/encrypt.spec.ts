import { Consumers, defineQueue, Outcome, PoisonQueues, Publisher } from 'nestjs-warren';
import { encrypt, type EncryptOptions } from 'nestjs-warren/middleware';
import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { bootApp, rawClient, until } from '../../support/index.js';

const [a, b] = [randomBytes(32), randomBytes(32).toString('base64')];
const bootWith = (options: EncryptOptions, providers: any[] = []) =>
  bootApp({ options: { middleware: [encrypt(options)] }, providers });

test('a key is rotated with messages in the wait and poison queues', async () => {
  const [before, raw] = [await bootWith({ keys: { a }, current: 'a' }), await rawClient()];
  const retry = { maxAttempts: 2, delaysMs: [1500] };
  await before.get(Consumers).subscribe(
    {
      queue: 'jobs',
      retry,
      onError: (_, ctx) => (ctx.headers.park ? Outcome.poison() : Outcome.republish()),
    },
    () => {
      throw new Error('no');
    },
  );
  await before.get(Publisher).send('jobs', { card: 'parked' }, { headers: { park: true } });
  await until(async () => (await raw.depth('jobs.poison')) === 1);
  await before.get(Publisher).send('jobs', { card: 'waiting' }, { compress: 'gzip' });
  await until(() => before.logs.matching('republished').length === 1);
  await before.close();

  const after = await bootWith({ keys: { a, b }, current: 'b' });
  const seen: string[] = [];
  await after
    .get(Consumers)
    .subscribe({ queue: 'jobs', retry }, ({ card }, ctx) =>
      seen.push(`${card} ${String(ctx.headers['X-Encryption-Key'])}`),
    );
  await after.get(Publisher).send('jobs', { card: 'new' });
  await after.get(PoisonQueues).replay('jobs');

  await expect.poll(() => seen.toSorted()).toEqual(['new b', 'parked a', 'waiting a']);
});

test('a change to the body, the id, the type, the version or a bound header parks the message', async () => {
  const [app, raw] = [
    await bootWith({ keys: { a }, current: 'a', bindHeaders: ['tenant', 'when'] }),
    await rawClient(),
  ];
  const headers = {
    tenant: 'acme',
    when: { at: { '!': 'long', value: 5 }, tags: [1.5, Buffer.from('x')] },
    free: 1,
  };
  await app.get(Publisher).send(defineQueue('sealed', { version: 1 }), { card: '4111' }, { headers });
  const { content, properties } = await raw.take('sealed');
  expect(content.includes('4111')).toBe(false);
  const seen: unknown[] = [];
  await app.get(Consumers).subscribe('jobs', (job) => seen.push(job));
  const withHeader = (changed: object) => ({ ...properties, headers: { ...properties.headers, ...changed } });
  const flipped = Buffer.from(content.map((byte, index) => (index === 14 ? byte ^ 1 : byte)));

  for (const [body, changed] of [
    [flipped, properties],
    [content.subarray(0, 5), properties],
    [content, { ...properties, messageId: 'other' }],
    [content, { ...properties, contentType: 'text/plain' }],
    [content, { ...properties, contentEncoding: `${properties.contentEncoding}+gzip` }],
    [content, withHeader({ 'X-Schema-Version': 2 })],
    [content, withHeader({ tenant: 'globex' })],
    [content, withHeader({ tenant: undefined })],
  ] as const) {
    await raw.send('jobs', body, changed);
    expect((await raw.take('jobs.poison')).content).toEqual(body);
  }
  await raw.send('jobs', content, withHeader({ free: 2 }));

  await expect.poll(() => seen).toEqual([{ card: '4111' }]);
});

test('a bound header may be an integer of any size', async () => {
  const app = await bootWith({ keys: { a }, current: 'a', bindHeaders: ['time'] });
  const times = [0, 2 ** 53 + 2, 2 ** 60, 1_766_687_840_123e6, -(2 ** 63), 2 ** 63, 1e21];
  const seen: unknown[] = [];
  await app.get(Consumers).subscribe({ queue: 'jobs', concurrency: 1 }, (at) => void seen.push(at));

  for (const [at, time] of times.entries()) await app.get(Publisher).send('jobs', at, { headers: { time } });

  await expect.poll(() => seen).toEqual([...times.keys()]);
});
