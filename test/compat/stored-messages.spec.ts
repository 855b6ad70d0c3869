import type { MessageContext } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { rawClient } from '../support/raw-client.js';
import { until } from '../support/until.js';
import { bootInstance, BOTH_DIRECTIONS, type Warren } from './instance.js';
import { RELEASED, type Version } from './projects.js';

const HEADERS = {
  tenant: 'kanin-ø',
  count: 3,
  ratio: 0.25,
  urgent: true,
  bytes: Buffer.from([0, 255]),
  nested: { list: [1, 'two'] },
  big: { '!': 'long', value: '9007199254740993' },
};
const PAYLOADS = [
  { order: 1, note: 'naïve 🐇' },
  'plain text',
  Buffer.from([0, 159, 255]),
  undefined,
  [null],
];
const MESSAGES = [
  ...PAYLOADS.map((payload) => ({ payload, compress: undefined })),
  { payload: { text: 'long '.repeat(5000) }, compress: 'gzip' as const },
].map((message, index) => ({ ...message, messageId: `m-${index}` }));

const Placed = (warren: Warren) => warren.defineEvent('order.placed', { exchange: 'shop' });
const QUEUE = 'shop.shop.order.placed';

/** Boots a subscriber of the event, and lists what its handler gets. */
async function subscriber(
  version: Version,
  act: (warren: Warren, ctx: MessageContext) => unknown = () => {},
) {
  const seen: { messageId?: string; attempt: number }[] = [];
  const instance = await bootInstance(version, (warren) => {
    class Subscriber {
      @warren.EventHandler(Placed(warren), { name: 'subscriber', retry: { delaysMs: [1000] } })
      take(payload: unknown, ctx: MessageContext) {
        const { messageId, correlationId, exchange, routingKey, headers, attempt, properties } = ctx;
        const message = {
          payload,
          messageId,
          correlationId,
          exchange,
          routingKey,
          headers,
          attempt,
          properties,
        };
        seen.push(message);
        return act(warren, ctx);
      }
    }
    return [Subscriber];
  });
  const emitAll = async () => {
    for (const { payload, ...options } of MESSAGES) {
      const common = { headers: HEADERS, correlationId: 'checkout-7', appId: 'till', priority: 2 };
      await instance.publisher.emit(Placed(instance.warren), payload, { ...common, ...options });
    }
  };
  const atAttempt = (attempt: number) =>
    seen.filter((one) => one.attempt === attempt).sort((a, b) => a.messageId!.localeCompare(b.messageId!));
  return { ...instance, emitAll, atAttempt };
}

const WHOLE = MESSAGES.map(({ payload, messageId }) => ({
  payload,
  messageId,
  correlationId: 'checkout-7',
  exchange: 'shop',
  routingKey: 'order.placed',
  headers: HEADERS,
  properties: { appId: 'till', priority: 2, type: 'order.placed', deliveryMode: 2 },
}));

async function parkAll(version: Version) {
  const instance = await subscriber(version, ({ Outcome }) => Outcome.poison('out of hay'));
  await instance.emitAll();
  await until(() => instance.noticed('poisoned') === MESSAGES.length);
  await instance.consumers.stop();
  return instance;
}

describe.each(BOTH_DIRECTIONS)('what the %s version left opens whole in the %s one', (writer, reader) => {
  test('in a work queue', async () => {
    const before = await subscriber(writer);
    await before.consumers.stop();
    await before.emitAll();
    await before.close();

    const after = await subscriber(reader);

    await expect.poll(() => after.atAttempt(1)).toMatchObject(WHOLE);
  });

  test('in a wait queue, which the reader then uses itself', async () => {
    const { promise: allStarted, resolve } = deferred();
    const before = await subscriber(writer, () =>
      allStarted.then(() => Promise.reject(new Error('not yet'))),
    );
    await before.emitAll();
    await until(() => before.atAttempt(1).length === MESSAGES.length);
    // The stop comes before the failures, so that this instance cannot take its own retries.
    const stopped = before.consumers.stop();
    resolve();
    await stopped;
    await before.close();

    const after = await subscriber(reader, ({ Outcome }, ctx) => ctx.attempt === 2 && Outcome.republish());

    await expect.poll(() => after.atAttempt(3)).toMatchObject(WHOLE);
    expect(after.atAttempt(2)).toMatchObject(WHOLE);
    expect(after.atAttempt(1)).toEqual([]);
  });

  test('as a delayed send, whose wait queue the reader then uses itself', async () => {
    const seen: unknown[] = [];
    const before = await bootInstance(writer);
    await before.publisher.send(before.warren.defineQueue('reminders'), { from: writer }, { delayMs: 1000 });
    await before.close();

    const after = await bootInstance(reader);
    const Reminders = after.warren.defineQueue('reminders');
    await after.consumers.subscribe(Reminders, (payload, ctx) => void seen.push([payload, ctx.attempt]));
    await after.publisher.send(Reminders, { from: reader }, { delayMs: 1000 });

    await expect.poll(() => seen).toEqual([writer, reader].map((from) => [{ from }, 1]));
  });

  test('in a poison queue', async () => {
    await (await parkAll(writer)).close();

    const after = await subscriber(reader);
    const { messages } = await after.poison.show(QUEUE);
    expect(messages).toMatchObject(
      MESSAGES.map(() => ({ reason: 'handler', error: 'out of hay', queue: QUEUE, exchange: 'shop' })),
    );
    expect(await after.poison.replay(QUEUE)).toMatchObject({ count: MESSAGES.length });

    await expect.poll(() => after.atAttempt(1)).toMatchObject(WHOLE);
    expect(await (await rawClient()).depth(`${QUEUE}.poison`)).toBe(0);
  });
});

test.each(RELEASED)('an export of the %s release is imported whole', async (release) => {
  const before = await parkAll(release);
  const { messages: parked } = await before.poison.show(QUEUE);
  const lines: string[] = [];
  await before.poison.export(QUEUE, (line) => lines.push(line));
  await before.poison.purge(QUEUE);
  await before.close();

  const after = await subscriber('current');
  expect(await after.poison.import(QUEUE, lines)).toMatchObject({ count: MESSAGES.length });

  const facts = parked.map(({ properties: _properties, ...rest }) => rest);
  expect((await after.poison.show(QUEUE)).messages).toMatchObject(facts);
  await after.poison.replay(QUEUE);
  await expect.poll(() => after.atAttempt(1)).toMatchObject(WHOLE);
});

function deferred() {
  let resolve!: () => void;
  return { promise: new Promise<void>((done) => (resolve = done)), resolve };
}
