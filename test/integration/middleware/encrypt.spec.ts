import {
  Consumers,
  defineQueue,
  Outcome,
  PoisonQueues,
  Publisher,
  RpcClient,
  RpcError,
  RpcHandler,
} from 'nestjs-warren';
import { encrypt, type EncryptOptions, propagate } from 'nestjs-warren/middleware';
import { randomBytes } from 'node:crypto';
import { from, lastValueFrom, toArray } from 'rxjs';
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

test('an unknown key, or a key server that is away, is a failed attempt', async () => {
  const sender = await bootWith({ keys: { a }, current: 'a' });
  const answers = [() => Promise.reject(new Error('the key server is away')), () => undefined, () => a];
  const receiver = await bootWith({ keys: async () => answers.shift()!() });
  const seen: unknown[] = [];
  await receiver
    .get(Consumers)
    .subscribe({ queue: 'jobs', retry: { delaysMs: [0] } }, (job, { attempt }) => seen.push([job, attempt]));

  await sender.get(Publisher).send('jobs', 'secret');

  await expect.poll(() => seen).toEqual([['secret', 3]]);
  expect(receiver.logs.matching(/key server is away|there is no key "a"/)).toHaveLength(2);
});

test('plain text is parked unless acceptPlain is set or only leaves it out, after a retry too', async () => {
  const raw = await rawClient();
  const only = ({ routingKey }: { routingKey: string }) => routingKey !== 'public';
  const [strict, lenient] = [
    await bootWith({ keys: { a }, current: 'a', only }),
    await bootWith({ keys: { a }, acceptPlain: true }),
  ];
  const seen: unknown[] = [];
  const bindings = [{ exchange: 'shop', routingKeys: ['#'] }];
  await strict
    .get(Consumers)
    .subscribe({ queue: 'strict', bindings, retry: { delaysMs: [100] } }, (job, { attempt }) => {
      if (attempt === 1) throw new Error('once more');
      seen.push(job);
    });
  await lenient.get(Consumers).subscribe('lenient', (job) => seen.push(job));

  await lenient.get(Publisher).publish('shop', 'private', 'refused');
  await lenient.get(Publisher).send('lenient', 'accepted');
  await strict.get(Publisher).publish('shop', 'public', 'left out');

  expect((await raw.take('strict.poison')).headers['X-Poison-Error']).toContain('not encrypted');
  await expect.poll(() => new Set(seen)).toEqual(new Set(['accepted', 'left out']));
});

test.each([[undefined], [Buffer], [String]])(
  'a consumer without the middleware parks the message (%#)',
  async (payload) => {
    const [sender, receiver] = [await bootWith({ keys: { a }, current: 'a' }), await bootApp()];
    await receiver
      .get(Consumers)
      .subscribe({ queue: 'jobs', payload, contentType: 'application/json' }, () => expect.unreachable());

    await sender.get(Publisher).send('jobs', {});

    expect((await (await rawClient()).take('jobs.poison')).headers['X-Poison-Error']).toContain(
      'add the middleware',
    );
  },
);

test('requests, replies, streamed values and errors are encrypted', async () => {
  class Vault {
    @RpcHandler({ queue: 'vault' })
    open(count: number) {
      if (count === 0) throw new RpcError('EMPTY', 'nothing there');
      return from([1, 2, 3].slice(0, count));
    }
  }
  const rpc = (await bootWith({ keys: async () => a, current: 'a' }, [Vault])).get(RpcClient);

  expect(await rpc.call('vault', 1)).toBe(1);
  expect(await lastValueFrom(rpc.stream('vault', 3).pipe(toArray()))).toEqual([1, 2, 3]);
  await expect(rpc.call('vault', 0)).rejects.toMatchObject({ remote: { code: 'EMPTY' } });
  await expect((await bootApp()).get(RpcClient).call('vault', 1, { timeoutMs: 1000 })).rejects.toMatchObject({
    name: 'RabbitError',
  });
});

test('a wrong key or option fails at once, without quoting the key', () => {
  expect(() => encrypt({ keys: { a: 'hunter2' } })).toThrow(
    /^encrypt: key "a" must be 32 bytes, or their base64 text$/,
  );
  expect(() => encrypt({ keys: { a }, current: 'toString' })).toThrow('there is no key "toString"');
  expect(() => encrypt({ key: a } as never)).toThrow('keys is missing');
  expect(() => encrypt(undefined as never)).toThrow('needs an object');
});

test('a bound header is propagated whether propagate is listed before encrypt or after it', async () => {
  const seen: string[] = [];
  const sealing = encrypt({ keys: { a }, current: 'a', bindHeaders: ['tenant'] });
  const tenant = propagate({
    header: 'tenant',
    get: () => 'acme',
    run: (id, next) => (seen.push(id), next()),
  });
  const before = await bootApp({ options: { middleware: [tenant, sealing] } });
  const after = await bootApp({ options: { middleware: [sealing, tenant] } });
  await before.get(Consumers).subscribe('jobs', () => {});

  await after.get(Publisher).send('jobs', 1);
  await before.get(Publisher).send('jobs', 2);

  await expect.poll(() => seen).toEqual(['acme', 'acme']);
});

test('a bound header may be an integer of any size', async () => {
  const app = await bootWith({ keys: { a }, current: 'a', bindHeaders: ['time'] });
  const times = [0, 2 ** 53 + 2, 2 ** 60, 1_766_687_840_123e6, -(2 ** 63), 2 ** 63, 1e21];
  const seen: unknown[] = [];
  await app.get(Consumers).subscribe({ queue: 'jobs', concurrency: 1 }, (at) => void seen.push(at));

  for (const [at, time] of times.entries()) await app.get(Publisher).send('jobs', at, { headers: { time } });

  await expect.poll(() => seen).toEqual([...times.keys()]);
});
