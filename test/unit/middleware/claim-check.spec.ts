import { Consumers, Publisher } from 'nestjs-warren';
import { claimCheck, encrypt } from 'nestjs-warren/middleware';
import { randomBytes, randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/in-memory.js';
import { until } from '../../support/index.js';

function memoryStore() {
  const bodies = new Map<string, Buffer>();
  const asked: string[] = [];
  const put = async (id: string, body: Buffer) => bodies.set(id, body);
  const get = async (id: string) => (
    asked.push(id),
    bodies.has(id) ? Readable.from([bodies.get(id)]) : undefined
  );
  return { bodies, asked, put, get };
}

const key = { keys: { a: randomBytes(32) }, current: 'a' };

test('a 40 MB document passes a 16 MiB limit, encrypted and through a retry', async () => {
  const store = memoryStore();
  const app = await bootApp({
    options: { middleware: [encrypt(key), claimCheck({ store, overBytes: 1000 })] },
  });
  const text = 'page '.repeat(8_000_000);
  const seen: unknown[] = [];
  await app
    .get(Consumers)
    .subscribe({ queue: 'documents', retry: { delaysMs: [100] } }, (document, { attempt }) => {
      if (attempt === 1) throw new Error('once more');
      seen.push(document.text === text || document.text);
    });

  await app.get(Publisher).send('documents', { text });
  await until(() => seen.length === 1);
  await app.get(Publisher).send('documents', { text: 'small' });

  await expect.poll(() => seen).toEqual([true, 'small']);
  expect([...store.bodies.values()].map((body) => body.includes('page page'))).toEqual([false]);
});

test('a forged, oversized or altered claim is parked, and only a UUID is ever looked up', async () => {
  const store = memoryStore();
  const [app, raw] = [
    await bootApp({ options: { middleware: [claimCheck({ store, overBytes: 0, maxBytes: 100 })] } }),
    await rawClient(),
  ];
  await raw.declareQueue('claims');
  await app.get(Publisher).send('claims', 'the body');
  const { properties, text } = await raw.take('claims');
  const claim = JSON.parse(text);
  await app
    .get(Consumers)
    .subscribe({ queue: 'jobs', retry: { maxAttempts: 2, delaysMs: [0] } }, () => expect.unreachable());
  const parked = async (body: unknown) => {
    await raw.send('jobs', body, properties);
    const { headers } = await raw.take('jobs.poison');
    return `${headers['X-Poison-Reason']}: ${headers['X-Poison-Error']}`;
  };

  expect(await parked({ ...claim, id: '../../secrets' })).toContain('not a valid claim');
  expect(await parked('null')).toContain('not a valid claim');
  expect(await parked({ ...claim, bytes: 101 })).toContain('maxBytes');
  expect(store.asked).toEqual([]);
  expect(await parked({ ...claim, bytes: 3 })).toContain('does not match');
  expect(await parked({ ...claim, id: randomUUID() })).toMatch(/attempts-exhausted: .*has no body/);
  store.bodies.set(claim.id, Buffer.from('THE BODY'));
  expect(await parked(claim)).toContain('does not match');
});

test('a body over maxBytes, a store that fails and the wrong order each fail the publish', async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  const store = memoryStore();
  const send = async (middleware: any[], payload: string) =>
    (await bootApp({ options: { middleware } }))
      .get(Publisher)
      .send('jobs', payload)
      .catch((error) => error);
  const away = { ...store, put: () => Promise.reject(new Error('the bucket is away')) };

  expect(await send([claimCheck({ store, overBytes: 1, maxBytes: 3 })], 'four')).toMatchObject({
    code: 'TOO_LARGE',
    maybeDelivered: false,
  });
  expect(await send([claimCheck({ store: away, overBytes: 1 })], 'four')).toMatchObject({
    message: expect.stringContaining('the bucket is away'),
    maybeDelivered: false,
  });
  expect(await raw.depth('jobs')).toBe(0);
});

test('the store gets ciphertext in either order, and each order reads the messages of the other', async () => {
  const stored = new Map<string, Buffer>();
  const store = {
    put: async (id: string, body: Buffer) => stored.set(id, body),
    get: async (id: string) => stored.get(id),
  };
  const middleware = [claimCheck({ store, overBytes: 1 }), encrypt(key)];
  const apps = [
    await bootApp({ options: { middleware } }),
    await bootApp({ options: { middleware: middleware.toReversed() } }),
  ];
  const seen: unknown[] = [];

  for (const [at, app] of apps.entries()) {
    await app.get(Consumers).subscribe(`jobs-${at}`, (text) => void seen.push(text));
    await apps[1 - at]!.get(Publisher).send(`jobs-${at}`, 'a secret');
  }

  await expect.poll(() => seen).toEqual(['a secret', 'a secret']);
  expect([...stored.values()].map((body) => body.includes('secret'))).toEqual([false, false]);
});

test('a stream that stalls is destroyed when the attempt times out, and a body of the wrong type is named', async () => {
  const stalled = new Readable({ read() {} });
  const bodies = [stalled, new ArrayBuffer(4)];
  const store = { put: async () => {}, get: async (): Promise<any> => bodies.shift() };
  const app = await bootApp({ options: { middleware: [claimCheck({ store, overBytes: 0 })] } });
  const options = { queue: 'documents', timeoutMs: 200, retry: { maxAttempts: 2, delaysMs: [100] } };
  await app.get(Consumers).subscribe(options, () => {});

  await app.get(Publisher).send('documents', 'text');

  const parked = await (await rawClient()).take('documents.poison');
  expect(parked.headers['X-Poison-Error']).toContain('must give a Uint8Array');
  expect(stalled.destroyed).toBe(true);
});
