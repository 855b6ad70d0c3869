import { inspect } from 'node:util';
import {
  Consumer,
  Consumers,
  type MessageContext,
  Outcome,
  PoisonQueues,
  Publisher,
  RpcHandler,
} from 'nestjs-warren';
import { expect, test } from 'vitest';
import { exactProperties, PROPERTY_BYTES } from '../../../lib/messages/received-properties.js';
import type { MessageProperties } from '../../../lib/messages/message.js';
import { openRealChannel } from '../../support/broker-contract.js';
import { bootApp, rawClient, testVhost, until } from '../../support/index.js';

const options = { fastPath: true };
const stated = (type: string, value: unknown) => ({ '!': type, value });
const RAW_ID = Buffer.from('00ff80c3289f0a7fe2820bf0d1eeab10', 'hex');

/** What a client in another language may send, and a JavaScript value cannot stand for. */
const FOREIGN = {
  contentType: 'application/json',
  correlationId: RAW_ID.toString(),
  messageId: '\ufffd'.repeat(200),
  [PROPERTY_BYTES]: { correlationId: RAW_ID, messageId: Buffer.alloc(200, 0xff) },
  headers: {
    long: stated('long', 5),
    huge: stated('long', '9007199254740993'),
    double: stated('double', 2),
    nested: { bytes: Buffer.from('b'), list: [stated('int', 3), stated('float', 0.5)] },
    ['\ufffd'.repeat(200)]: {
      ...stated('encoded', 'Vg=='),
      name: Buffer.alloc(200, 0xff).toString('base64'),
    },
    latin1: stated('encoded', Buffer.from('S\0\0\0\x01\xfc', 'latin1').toString('base64')),
  },
};

const exactly = ({ properties }: { properties: MessageProperties }) => exactProperties(properties);

async function parkForeignMessage() {
  const seen: MessageContext[] = [];
  class Failing {
    @Consumer({ queue: 'jobs', retry: { maxAttempts: 3, delaysMs: [10] } })
    fail(_: unknown, ctx: MessageContext) {
      if (seen.push(ctx) === 1) return Outcome.republish({ headers: { added: 1 } });
      throw new Error('no');
    }
  }
  const worker = await bootApp({ providers: [Failing], options });
  const channel = await openRealChannel();
  await channel.publish('', 'jobs', '{}', FOREIGN);
  await until(async () => (await channel.depth('jobs.poison')) === 1);
  await worker.close();
  return { seen, channel, poison: (await bootApp({ options })).get(PoisonQueues) };
}

/** An import takes a raw U+FFFD for a damaged file. */
const asLine = (value: object) => JSON.stringify(value).replaceAll('\ufffd', '\\ufffd');

async function exported(poison: PoisonQueues) {
  const lines: string[] = [];
  await poison.export('jobs', (line) => void lines.push(line));
  await poison.purge('jobs');
  return JSON.parse(lines[0]!);
}

test("a sender's bytes outlast retries, parking, export, import and replay, and handlers see plain values", async () => {
  const { seen, channel, poison } = await parkForeignMessage();

  await poison.import('jobs', [asLine(await exported(poison))]);
  await poison.replay('jobs');

  const replayed = exactly(await channel.take('jobs'));
  expect(replayed.headers).toMatchObject({ ...FOREIGN.headers, added: 1 });
  expect(replayed[PROPERTY_BYTES]).toEqual(FOREIGN[PROPERTY_BYTES]);
  const plain = {
    long: 5,
    huge: FOREIGN.headers.huge,
    double: 2,
    nested: { list: [3, 0.5] },
    latin1: '\ufffd',
  };
  expect(seen.map((ctx) => Object.assign({}, ctx).headers)).toMatchObject([plain, plain, plain]);
});

test('an export shows plain values, and one that is edited in the file is imported as edited', async () => {
  const { channel, poison } = await parkForeignMessage();
  const line = await exported(poison);
  expect(line.properties.headers).toMatchObject({ long: 5, double: 2 });
  line.properties.headers.long = 6;
  line.properties.correlationId = 'edited';
  delete line.properties.headers.latin1;

  await poison.import('jobs', [asLine(line)]);

  const imported = exactly(await channel.take('jobs.poison'));
  expect(imported).toMatchObject({
    correlationId: 'edited',
    headers: { long: 6, double: stated('double', 2) },
  });
  expect(imported.headers).not.toHaveProperty('latin1');
});

test.each([
  [{ headers: { a: stated('encoded', 'Uw==') } }, 'exact.headers.a'],
  [{ properties: { messageId: '?' } }, 'exact.properties.messageId is not base64'],
  [{ properties: { timestamp: 'AA==' } }, 'exact.properties.timestamp'],
])('a line whose exact values are damaged is refused (%#)', async (exact, words) => {
  const poison = (await bootApp({ options })).get(PoisonQueues);

  await expect(poison.import('jobs', [JSON.stringify({ body: '', exact })])).rejects.toThrow(words);
});

test("a reply carries the bytes of its request's id", async () => {
  class Echo {
    @RpcHandler({ queue: 'echo' })
    answer() {
      return 'pong';
    }
  }
  await bootApp({ providers: [Echo], options });
  const channel = await openRealChannel();
  await channel.queue('replies');

  await channel.publish('', 'echo', '{}', { ...FOREIGN, replyTo: 'replies' });
  await channel.publish('', 'echo', '{}', { ...FOREIGN, replyTo: 'replies', correlationId: undefined });

  const replies = [await channel.take('replies'), await channel.take('replies')];
  const ids = replies.map((reply) => exactly(reply)[PROPERTY_BYTES]?.correlationId);
  expect(ids).toEqual(expect.arrayContaining([RAW_ID, FOREIGN[PROPERTY_BYTES].messageId]));
});

test('a dead letter that is retried and parked still says where it died, and nothing of the wait', async () => {
  const raw = await rawClient();
  class DeadLetters {
    @Consumer({ queue: 'dead', retry: { maxAttempts: 3, delaysMs: [10] } })
    fail() {
      throw new Error('no');
    }
  }
  await bootApp({ providers: [DeadLetters] });
  await raw.declareQueue('orders', { messageTtl: 0, deadLetterExchange: '', deadLetterRoutingKey: 'dead' });

  await raw.send('orders', {});

  const { headers } = await raw.take('dead.poison');
  expect(headers['X-Original-Death']).toMatchObject([
    { queue: 'orders', reason: 'expired', count: 1, exchange: '', 'routing-keys': ['orders'] },
  ]);
  expect(headers).not.toHaveProperty('x-death');
});

test('a parked message that is moved back as it is, as a shovel does, gets all its attempts again', async () => {
  const attempts: number[] = [];
  class Failing {
    @Consumer({ queue: 'jobs', retry: { maxAttempts: 3, delaysMs: [10] } })
    fail(_: unknown, ctx: MessageContext) {
      attempts.push(ctx.attempt);
      throw new Error('no');
    }
  }
  const [app, raw] = [await bootApp({ providers: [Failing] }), await rawClient()];
  await app.get(Publisher).send('jobs', {});
  const parked = await raw.take('jobs.poison');

  await raw.send('jobs', parked.content, parked.properties);

  const again = await raw.take('jobs.poison');
  expect(attempts).toEqual([1, 2, 3, 1, 2, 3]);
  expect(again.headers).not.toHaveProperty('X-Original-Death');
});

test.each([true, false])(
  'a message whose headers nearly fill a small frame is parked with all of them (fastPath: %s)',
  async (fastPath) => {
    const url = `${(await testVhost()).url}?frame_max=8192`;
    const [app, raw] = [await bootApp({ options: { url, fastPath } }), await rawClient()];
    await app.get(Consumers).subscribe({ queue: 'jobs', retry: { maxAttempts: 2, delaysMs: [10] } }, () => {
      throw new Error('e'.repeat(900));
    });
    const park = async (bytes: number) => {
      await raw.send('jobs', {}, { headers: { large: 'x'.repeat(bytes) } });
      const { headers } = await raw.take('jobs.poison');
      expect(headers.large).toHaveLength(bytes);
      return headers;
    };

    expect(await park(7500)).toMatchObject({
      'X-Republish-Count': 2,
      'X-Poison-Error': expect.stringMatching(/^e+$/),
    });
    expect(app.logs.matching('no room to count attempts')).toEqual([]);
    expect(await park(8065)).toMatchObject({ 'X-Poison-Reason': 'attempts-exhausted' });
    expect(app.logs.matching('no room to count attempts')).toHaveLength(1);
  },
);

test("a context's headers show in a log, through a proxy, and in an object that inherits them", async () => {
  const [app, raw] = [await bootApp({ options }), await rawClient()];
  const seen: MessageContext[] = [];
  await app.get(Consumers).subscribe('jobs', (_, ctx) => void seen.push(ctx));
  await raw.send('jobs', {}, { headers: { tenant: 'a' } });
  const ctx = await until(() => seen[0]);

  expect(new Proxy(ctx.properties, {}).headers).toEqual({ tenant: 'a' });
  const child = Object.create(ctx.properties);
  expect(child.headers).toEqual({ tenant: 'a' });
  child.headers = { tenant: 'b' };
  expect([child.headers, ctx.properties.headers]).toEqual([{ tenant: 'b' }, { tenant: 'a' }]);
  expect(inspect(ctx, { depth: 1 })).toContain("headers: { tenant: 'a' }");
});
