import { defineRpc, RpcHandler } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, TestClock, until } from '../../support/index.js';
import { errorOf, recorder } from '../../support/recorder.js';
import { counter, numbers, serve, watchLeftovers } from '../../support/rpc.js';

const Search = defineRpc<any, any>('search', { cancellable: true });

test('a cancel that crosses the reply harms nothing', async () => {
  const controllers = numbers(100).map(() => new AbortController());
  const { rpc, app } = await serve(RpcHandler(Search), async (n) => {
    for (let turns = n % 10; turns > 0; turns--) await new Promise(setImmediate);
    controllers[n]?.abort();
    for (let turns = n / 10; turns >= 1; turns--) await new Promise(setImmediate);
    return n;
  });
  const expectNothingLeft = watchLeftovers();

  const errors = await Promise.all(
    controllers.map(({ signal }, n) => errorOf(rpc.call(Search, n, { signal }))),
  );

  expect(new Set(errors.map(({ code }) => code))).toEqual(new Set(['ABORTED']));
  expect(await rpc.call(Search, 100)).toBe(100);
  await expectNothingLeft(app);
  expect(app.logs.lines('warn', 'error')).toEqual([]);
});

async function foreignCaller() {
  const raw = await rawClient();
  const replies: any[] = [];
  const channel = await raw.channel();
  await channel.consume('amq.rabbitmq.reply-to', (reply) => replies.push(reply), { noAck: true });
  const request = (body: unknown, headers: object) =>
    raw.send('search', body, { replyTo: 'amq.rabbitmq.reply-to', correlationId: 'c', headers });
  return { raw, replies, request };
}

test('a caller that made no offer gets no control message, even with headers copied from one that did', async () => {
  await serve(RpcHandler(Search), () => 'found');
  const { replies, request } = await foreignCaller();

  await request(0, { 'X-Rpc-Control': 'another call', 'X-Rpc-Timeout': 1000, 'X-Rpc-Window': 1 });

  expect(String((await until(() => replies[0])).content)).toBe('"found"');
});

test('another client can pace a stream by the documented messages, and is told when it falls silent', async () => {
  const clock = new TestClock();
  await bootApp({ providers: [recorder(RpcHandler(Search), counter().count)], clock });
  const { raw, replies, request } = await foreignCaller();

  await request(100, {
    'X-Rpc-Stream': true,
    'X-Rpc-Control': 'c',
    'X-Rpc-Timeout': 60_000,
    'X-Rpc-Window': 2,
  });
  const { replyTo, messageId } = (await until(() => replies[0])).properties;
  const headers = { 'X-Rpc-Status': 'keep-alive', 'X-Rpc-Credit': 3 };
  await raw.send(replyTo, '', { correlationId: messageId, headers });

  await until(() => replies.length === 4);
  await clock.advance(60_000);

  await until(() => replies.length === 5);
  expect(replies.map(({ properties }) => properties.headers)).toEqual([
    { 'X-Rpc-Status': 'open', 'X-Rpc-Seq': 0 },
    ...numbers(3).map((n) => ({ 'X-Rpc-Seq': n })),
    { 'X-Rpc-Status': 'error', 'X-Rpc-Seq': 3 },
  ]);
  expect(JSON.parse(replies[4].content).error.code).toBe('CALLER_TIMEOUT');
});
