import { defineRpc, RabbitMonitor, RpcHandler } from 'nestjs-warren';
import { finalize, firstValueFrom, interval } from 'rxjs';
import { expect, test } from 'vitest';
import { rawClient, until } from '../../support/index.js';
import { errorOf, latch } from '../../support/recorder.js';
import {
  counter,
  drain,
  heldRequests,
  numbers,
  serve,
  untilAborted,
  watchLeftovers,
} from '../../support/rpc.js';

const Search = defineRpc<any, any>('search', { cancellable: true });
const ONE_SLOT = { concurrency: 1 };

test('aborting or unsubscribing aborts the handler, frees its slot and acks the request', async () => {
  const { rpc, app, Server } = await serve(RpcHandler(Search, ONE_SLOT), (query) =>
    query === 'quick' ? 'found' : new Promise(() => {}),
  );
  const activity: any[] = [];
  app.get(RabbitMonitor).activity$.subscribe((one) => one.type === 'call-cancelled' && activity.push(one));
  const expectNothingLeft = watchLeftovers();
  const controller = new AbortController();

  const aborted = errorOf(rpc.call(Search, 'slow', { signal: controller.signal }));
  await until(() => Server.runs.length === 1);
  controller.abort();
  const subscription = rpc.call(Search, 'slow').subscribe();
  await until(() => Server.runs.length === 2);
  subscription.unsubscribe();

  expect([(await aborted).code, await rpc.call(Search, 'quick')]).toEqual(['ABORTED', 'found']);
  expect(Server.runs.map(({ ctx }) => ctx.signal.reason?.code)).toEqual(['ABORTED', 'ABORTED', undefined]);
  expect(activity).toMatchObject([{ queue: 'search', reason: 'cancelled' }, { reason: 'cancelled' }]);
  await expectNothingLeft(app);
  await app.close();
  expect(await (await rawClient()).depth('search')).toBe(0);
  expect(app.logs.lines('warn', 'error')).toEqual([]);
});

test('ten abandoned streams leave the only slot free', async () => {
  let ended = 0;
  const { rpc } = await serve(RpcHandler({ queue: 'ticks', cancellable: true, ...ONE_SLOT }), () =>
    interval(5).pipe(finalize(() => ended++)),
  );
  for (const _ of numbers(10))
    expect(await firstValueFrom(rpc.stream('ticks', 0, { cancellable: true }))).toBe(0);
  await until(() => ended === 10);
});

test('a cancel that comes before the handler starts takes effect when it does', async () => {
  const { open, opened } = latch();
  const { rpc, app, Server } = await serve(RpcHandler(Search, ONE_SLOT), (query, ctx) =>
    query === 'blocker' ? opened : untilAborted(query, ctx),
  );
  const expectNothingLeft = watchLeftovers();
  const blocker = rpc.call(Search, 'blocker').then();
  const waiting = rpc.call(Search, 'waiting').subscribe();
  await until(() => heldRequests(app) === 2);

  waiting.unsubscribe();
  open();

  await blocker;
  await until(() => Server.runs[1]?.ctx.signal.aborted);
  await expectNothingLeft(app);
});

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

test("a caller's timeout is the handler's too, and counts towards the breaker, which a cancel does not", async () => {
  const circuitBreaker = { failures: 1, cooldownMs: 600_000 };
  const { rpc, app, Server } = await serve(RpcHandler(Search, { circuitBreaker }), untilAborted);
  const cancelled = rpc.call(Search, 'slow').subscribe();
  await until(() => Server.runs.length === 1);
  cancelled.unsubscribe();
  await until(() => Server.runs[0]!.ctx.signal.aborted);

  // The server has no deadline of its own for a stream, so only the caller can end this one.
  const { error } = await drain(rpc.iterate(Search, 'slow', { timeoutMs: 1000 }));

  expect(error.code).toBe('RPC_TIMEOUT');
  expect((await until(() => Server.runs[1]!.ctx.signal.reason)).code).toBe('TIMEOUT');
  expect((await errorOf(rpc.call(Search, 'next'))).remote?.code).toBe('UNAVAILABLE');
  expect(app.logs.matching(/timed out on .* before its caller timed out/)).toHaveLength(1);
});

test.each([
  ['handler', true, false],
  ['call', false, true],
])('the handler runs on when only the %s is cancellable', async (_, onHandler, onCall) => {
  const { rpc, Server } = await serve(RpcHandler({ queue: 'search', cancellable: onHandler }), (query) =>
    query === 'quick' ? 'found' : opened,
  );
  const { open, opened } = latch();
  const subscription = rpc.call('search', 'slow', { cancellable: onCall }).subscribe();
  await until(() => Server.runs.length === 1);

  subscription.unsubscribe();

  for (const _ of numbers(3))
    expect(await rpc.call('search', 'quick', { cancellable: onCall })).toBe('found');
  expect(Server.runs[0]!.ctx.signal.aborted).toBe(false);
  open();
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
  await serve(RpcHandler(Search), counter().count);
  const { raw, replies, request } = await foreignCaller();

  await request(100, {
    'X-Rpc-Stream': true,
    'X-Rpc-Control': 'c',
    'X-Rpc-Timeout': 2000,
    'X-Rpc-Window': 2,
  });
  const { replyTo, messageId } = (await until(() => replies[0])).properties;
  const headers = { 'X-Rpc-Status': 'keep-alive', 'X-Rpc-Credit': 3 };
  await raw.send(replyTo, '', { correlationId: messageId, headers });

  await until(() => replies.length === 5);
  expect(replies.map(({ properties }) => properties.headers)).toEqual([
    { 'X-Rpc-Status': 'open', 'X-Rpc-Seq': 0 },
    ...numbers(3).map((n) => ({ 'X-Rpc-Seq': n })),
    { 'X-Rpc-Status': 'error', 'X-Rpc-Seq': 3 },
  ]);
  expect(JSON.parse(replies[4].content).error.code).toBe('CALLER_TIMEOUT');
});
