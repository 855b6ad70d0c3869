import { Consumers, Publisher, RpcClient, RpcError, RpcHandler } from 'nestjs-warren';
import { encrypt, type EncryptOptions, propagate } from 'nestjs-warren/middleware';
import { randomBytes } from 'node:crypto';
import { from, lastValueFrom, toArray } from 'rxjs';
import { expect, test } from 'vitest';
import { bootApp, rawClient, stopTime } from '../../support/in-memory.js';
import { errorOf } from '../../support/recorder.js';

const a = randomBytes(32);
const bootWith = (options: EncryptOptions, providers: any[] = []) =>
  bootApp({ options: { middleware: [encrypt(options)] }, providers });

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
  const keyless = (await bootApp()).get(RpcClient);
  const [pass, error] = [stopTime(), errorOf(keyless.call('vault', 1, { timeoutMs: 1000 }))];
  await pass(1000);
  expect(await error).toMatchObject({ name: 'RabbitError' });
});

test('a wrong key or option fails at once, without quoting the key', () => {
  expect(() => encrypt({ keys: { a: 'hunter2' } })).toThrow(
    /^The RabbitMQ configuration cannot be used:\n {2}- encrypt: key "a" must be 32 bytes, or their base64 text$/,
  );
  expect(() => encrypt({ keys: { a }, current: 'toString' })).toThrow('there is no key "toString"');
  expect(() => encrypt({ key: a } as never)).toThrow('keys is missing');
  expect(() => encrypt(undefined as never)).toThrow('encrypt: options must be an object');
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
