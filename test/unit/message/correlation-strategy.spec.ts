import { Consumers, Publisher, shortId } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/in-memory.js';

test('a correlation strategy finds and makes ids, and what a handler sends inherits them', async () => {
  const correlation = { read: ({ headers }: any) => headers?.trace, create: () => 'made' };
  const [app, raw] = [await bootApp({ options: { correlation } }), await rawClient()];
  const publisher = app.get(Publisher);
  await raw.declareQueue('out');
  await app.get(Consumers).subscribe({ queue: 'in', concurrency: 1 }, async () => {
    await publisher.send('out', 0);
  });

  await publisher.send('out', 0);
  await raw.send('in', 1, { correlationId: 'property', headers: { trace: 'found' } });
  await raw.send('in', 2, { correlationId: 'property' });

  const ids = (await raw.takeMany('out', 3)).map(({ properties }) => properties.correlationId);
  expect(ids).toEqual(['made', 'found', 'property']);
});

test('shortId turns any text into the same id that AMQP can carry', async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  await raw.declareQueue('jobs');
  const long = 'é'.repeat(1000);

  await app.get(Publisher).send('jobs', 1, { messageId: shortId(long, 'sha512') });

  expect((await raw.take('jobs')).properties.messageId).toBe(shortId(long, 'sha512'));
  expect(shortId('abc')).toBe('ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad');
  expect(shortId('abc', 'md5')).toBe('900150983cd24fb0d6963f7d28e17f72');
  expect(() => shortId('abc', 'rot13')).toThrow(/not a hash algorithm/);
});
