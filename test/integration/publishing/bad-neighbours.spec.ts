import { describe, expect, test } from 'vitest';
import { rawClient, testVhost, until } from '../../support/index.js';
import { errorOf, watchedApp } from '../../support/watched-app.js';

const numbers = Array.from({ length: 200 }, (_, n) => n);

async function setUp(options: Parameters<typeof watchedApp>[0] = {}) {
  const raw = await rawClient();
  await raw.declareQueue('sink');
  for (const exchange of ['good', 'forbidden', 'doomed']) {
    await raw.declareExchange(exchange);
    await raw.bind('sink', exchange, 'key');
  }
  const arrived = await raw.collect('sink');
  const app = await watchedApp({ publisher: { channels: 1 }, ...options });
  /** All that reached the queue before now. */
  const received = async () => {
    await app.publisher.publish('good', 'key', 'end');
    await until(() => arrived.at(-1)?.text === 'end');
    return arrived.slice(0, -1);
  };
  return { ...app, raw, received };
}

describe('one publish among 200', () => {
  test.each([
    ['missing', 'EXCHANGE_NOT_FOUND'],
    ['forbidden', 'ACCESS_REFUSED'],
  ])('to a %s exchange fails alone, and the others arrive once', async (exchange, code) => {
    const { url } = await (await testVhost()).addUser({ write: '^(good|missing)$' });
    const { publisher, received, seen } = await setUp({ url });

    const errors = await Promise.all(
      numbers.map((n) => errorOf(publisher.publish(n === 100 ? exchange : 'good', 'key', n))),
    );

    expect(errors.filter(Boolean)).toEqual([errors[100]]);
    expect(errors[100]).toMatchObject({
      code,
      maybeDelivered: false,
      message: expect.stringContaining(exchange),
    });
    expect((await received()).map((message) => message.json())).toEqual(numbers.toSpliced(100, 1));
    expect(seen('channel-error')).toMatchObject([{ role: 'publishing' }]);
    expect(seen('disconnected')).toEqual([]);
  });

  test('to an exchange that was deleted after its first use fails alone, and none is lost', async () => {
    const { publisher, raw, received } = await setUp();
    for (const exchange of ['good', 'doomed']) await publisher.publish(exchange, 'key', 0);
    await (await raw.channel()).deleteExchange('doomed');

    const errors = await Promise.all(
      numbers.map((n) => errorOf(publisher.publish(n === 100 ? 'doomed' : 'good', 'key', n))),
    );

    expect(errors.filter(Boolean)).toEqual([errors[100]]);
    expect(errors[100]).toMatchObject({ code: 'EXCHANGE_NOT_FOUND' });
    const distinct = new Set((await received()).map((message) => message.json()));
    expect([...distinct]).toEqual(numbers.toSpliced(100, 1));
  });
});

test('what AMQP cannot carry is refused here, and the confirms after it still match their calls', async () => {
  const { publisher, received, seen } = await setUp({ maxMessageBytes: 100_000 });
  const nested = (depth: number): unknown => (depth === 0 ? 1 : { in: nested(depth - 1) });
  const withHeader = (value: unknown) => () => publisher.publish('good', 'key', '', { headers: { value } });
  const misfits = {
    TOO_LARGE: [
      withHeader('x'.repeat(70_000)),
      () => publisher.publish('good', 'key', Buffer.alloc(100_001)),
    ],
    INVALID_MESSAGE: [
      ...[NaN, Infinity, 1n, new Date(), new Map(), Symbol(), () => {}, [undefined], nested(40)].map(
        withHeader,
      ),
      withHeader({ '!': 'byte', value: 1000 }),
      () => publisher.publish('good', 'é'.repeat(128), ''),
      () => publisher.publish('good', 'key', '', { messageId: 'x'.repeat(256) }),
      () => publisher.publish('good', 'key', '', { headers: { ['x'.repeat(256)]: 1 } }),
      () => publisher.publish('good', 'key', '', { headers: { CC: 'key' } }),
      () => publisher.publish('good', 'key', nested(101)),
    ],
  };
  const cases = Object.entries(misfits).flatMap(([code, list]) => list.map((publish) => ({ code, publish })));
  const large = 'h'.repeat(60_000);

  const endings = await Promise.all(
    cases.map(({ publish }) =>
      Promise.all([
        errorOf(publish()),
        errorOf(publisher.publish('good', 'key', Buffer.alloc(100_000), { headers: { large } })),
        errorOf(publisher.publish('good', 'unbound', '')),
      ]),
    ),
  );

  expect(endings).toMatchObject(
    cases.map(({ code }) => [{ code, maybeDelivered: false }, undefined, { code: 'UNROUTABLE' }]),
  );
  const intact = (await received()).map(
    ({ content, headers }) => content.length === 100_000 && headers.large === large,
  );
  expect(intact).toEqual(cases.map(() => true));
  expect([...seen('channel-error'), ...seen('disconnected')]).toEqual([]);
});

test('headers that do not fit a small frame are refused, and the connection stays up', async () => {
  const { publisher, received, seen } = await setUp({ url: `${(await testVhost()).url}?frameMax=8192` });

  const error = await errorOf(publisher.publish('good', 'key', '', { headers: { large: 'x'.repeat(9000) } }));

  expect(error).toMatchObject({ code: 'TOO_LARGE', maybeDelivered: false });
  expect(await received()).toEqual([]);
  expect(seen('disconnected')).toEqual([]);
});
