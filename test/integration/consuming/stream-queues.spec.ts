import {
  type ConsumerOptions,
  Consumers,
  Outcome,
  PoisonQueues,
  Publisher,
  RabbitAdmin,
} from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, bootModule, lastRelease, rawClient, testVhost, until } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';

/** Each message is confirmed before the next, so each is a chunk of its own. */
async function withStream(...messages: string[]) {
  const { app, outage } = await bootWithOutages();
  const [consumers, raw] = [app.get(Consumers), await rawClient()];
  await app.get(RabbitAdmin).declareQueue('log', { type: 'stream' });
  const append = (text: string) => raw.send('log', text, { contentType: 'text/plain' });
  for (const text of messages) await append(text);
  const read = async (offset: ConsumerOptions['offset']) => {
    const seen: string[] = [];
    await consumers.subscribe(
      { queue: 'log', offset },
      (text, ctx) => void seen.push(`${ctx.offset}${text}`),
    );
    return seen;
  };
  return { app, outage, consumers, raw, append, read };
}

test('consumers start at first, last, next, an offset or a time, and see each offset', async () => {
  const { append, read } = await withStream('a', 'b');
  const time = Math.ceil((Date.now() + 1) / 1000) * 1000;
  await until(() => Date.now() > time);
  for (const text of ['c', 'd']) await append(text);

  const readers = await Promise.all((['first', 'last', 'next', 1, new Date(time)] as const).map(read));
  await append('e');

  await expect
    .poll(() => readers.map((seen) => seen.join(' ')))
    .toEqual(['0a 1b 2c 3d 4e', '3d 4e', '4e', '1b 2c 3d 4e', '2c 3d 4e']);
});

test('after a reconnect each goes on with no gap and no repeat, even one that had seen nothing', async () => {
  const { append, read, outage } = await withStream('a', 'b');
  const [fromFirst, fromNext] = [await read('first'), await read('next')];
  await until(() => fromFirst.length === 2);

  await outage(() => append('c'));
  await append('d');

  await expect.poll(() => fromFirst).toEqual(['0a', '1b', '2c', '3d']);
  await expect.poll(() => fromNext).toEqual(['2c', '3d']);
});

test('one that waits behind a chunk of many messages repeats none of them', async () => {
  const { app, append, read, outage } = await withStream();
  const item = { exchange: '', routingKey: 'log', payload: 'old' };
  await app.get(Publisher).publishAll(Array.from({ length: 900 }, () => item));
  const seen = await read('next');

  await outage(() => append('new'));

  await expect.poll(() => seen).toEqual(['900new']);
});

test('those that started on an empty stream miss nothing of an outage', async () => {
  const { append, read, outage } = await withStream();
  const readers = await Promise.all([read('next'), read('last')]);

  await outage(async () => {
    for (const text of ['a', 'b']) await append(text);
  });

  await expect.poll(() => readers.map((seen) => seen.join(' '))).toEqual(['0a 1b', '0a 1b']);
});

test('a message that was unfinished at a reconnect comes again, and a pause skips nothing', async () => {
  const { consumers, append, outage } = await withStream('a', 'b', 'c');
  const seen: string[] = [];
  await consumers.subscribe({ queue: 'log', offset: 'first', concurrency: 1 }, async (text: string, ctx) => {
    if (seen.push(text) === 2) await new Promise((resolve) => ctx.signal.addEventListener('abort', resolve));
  });
  await until(() => seen.length === 2);

  await outage();
  await until(() => seen.includes('c'));
  await consumers.pause('log');
  await append('d');
  await consumers.resume('log');

  await expect.poll(() => seen).toEqual(['a', 'b', 'b', 'c', 'd']);
});

test('failures are retried in place and parked, and nothing is appended to the stream', async () => {
  const { app, consumers, raw, append, read } = await withStream('throws', 'rejected', 'fine');
  const seen: string[] = [];
  const retry = { maxAttempts: 2, delaysMs: [10] };
  await consumers.subscribe({ queue: 'log', offset: 'first', concurrency: 1, retry }, (text: string) => {
    seen.push(text);
    if (text === 'throws') throw new Error('no');
    return text === 'rejected' ? Outcome.reject() : undefined;
  });

  expect((await raw.take('log.poison')).text).toBe('throws');
  expect((await raw.take('log.poison')).text).toBe('rejected');
  await expect.poll(() => seen).toEqual(['throws', 'throws', 'rejected', 'fine']);
  await append('end');
  const all = await read('first');
  await expect.poll(() => all).toEqual(['0throws', '1rejected', '2fine', '3end']);
  expect(app.logs.matching(/connection.*lost/i)).toEqual([]);
});

test('consumers.stream reads a stream queue past its prefetch', async () => {
  const { consumers } = await withStream('a', 'b', 'c', 'd');
  const offsets: unknown[] = [];

  for await (const { ctx, settle } of consumers.stream('log', { offset: 'first', prefetch: 1 })) {
    await settle();
    if (offsets.push(ctx.offset) === 4) break;
  }

  expect(offsets).toEqual([0, 1, 2, 3]);
});

test('a consumer of an existing stream that does not say so is refused', async () => {
  await (await rawClient()).declareQueue('log', { arguments: { 'x-queue-type': 'stream' } });
  const consumers = (await bootApp()).get(Consumers);

  await expect(consumers.subscribe('log', () => {})).rejects.toMatchObject({
    code: 'TOPOLOGY_CONFLICT',
    message: expect.stringMatching(/is a stream; set offset/),
  });
});

test('a replay reaches only the service that parked the message, also from another app and a last release', async () => {
  const { app, append, raw } = await withStream();
  const seen: string[] = [];
  let isBroken = true;
  const handle = (service: string, poison: () => unknown) => (text: string) => {
    if (service === 'billing' && isBroken) return poison();
    seen.push(`${service} ${text}`);
  };
  const read = async (serviceName: string, offset: number) => {
    const reader = await bootApp({ options: { serviceName } });
    await reader.get(Consumers).subscribe(
      { queue: 'log', offset },
      handle(serviceName, () => Outcome.poison('bad')),
    );
    return reader;
  };
  const released = await lastRelease();
  const earlier = await bootModule({
    imports: [released.RabbitModule.forRoot({ url: (await testVhost()).url })],
  });
  await earlier
    .get<Consumers>(released.Consumers)
    .subscribe({ queue: 'log', offset: 0 }, () => released.Outcome.poison('bad'));
  await append('old');
  await until(async () => (await raw.depth('log.poison')) === 1);
  await earlier.close();
  const billing = await read('billing', 1);
  await read('mail', 1);
  await append('new');
  await until(async () => (await raw.depth('log.poison')) === 2);
  isBroken = false;

  await billing.get(PoisonQueues).replay('log', { limit: 1 });
  await until(() => seen.includes('billing old'));
  await billing.get(Consumers).pause('log');
  await expect(app.get(PoisonQueues).replay('log')).rejects.toThrow(
    /Nobody reads.*log\.replay\.billing\.log/,
  );
  await billing.get(Consumers).resume('log');
  await app.get(PoisonQueues).replay('log');
  await append('last');

  await expect
    .poll(() => seen.toSorted())
    .toEqual(['billing last', 'billing new', 'billing old', 'mail last', 'mail new']);
  expect(await raw.depth('log.poison')).toBe(0);
});
