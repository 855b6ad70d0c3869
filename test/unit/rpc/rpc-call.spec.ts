import { inspect } from 'node:util';
import { NotFoundException } from '@nestjs/common';
import { defineRpc, RpcClient, RpcError, RpcHandler } from 'nestjs-warren';
import { lastValueFrom, map, retry } from 'rxjs';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient, serve, stopTime } from '../../support/in-memory.js';
import { until } from '../../support/index.js';
import { errorOf, fail, latch, recorder } from '../../support/recorder.js';

test('a call is cold: each subscription is a request, and all awaits share one', async () => {
  const { rpc, Server } = await serve(RpcHandler({ queue: 'count' }), () => Server.runs.length);
  void rpc.call('count', 'never subscribed');
  const call = rpc.call<number>('count', {});
  expect([await call, await call, await call.finally(() => {})]).toEqual([1, 1, 1]);
  expect([await lastValueFrom(call), await call.pipe(map((n) => n * 10))]).toEqual([2, 30]);
});

test('a call that is logged by mistake shows neither its payload nor the connection', async () => {
  const { rpc } = await serve(RpcHandler({ queue: 'pay' }), () => true);
  const call = rpc.call('pay', { card: '4111-1111' });
  const subscription = call.subscribe();

  expect(JSON.stringify({ call })).toBe('{"call":{}}');
  expect(inspect([call, subscription], { depth: 20 })).not.toMatch(/4111-1111|password/);
  subscription.unsubscribe();
});

test('retry() calls again, though the server itself never does', async () => {
  const { rpc, Server } = await serve(
    RpcHandler({ queue: 'flaky' }),
    () => Server.runs.length === 3 || fail(),
  );
  expect(await rpc.call('flaky', {}).pipe(retry(2))).toBe(true);
  expect(new Set(Server.runs.map(({ ctx }) => ctx.messageId)).size).toBe(3);
});

test('a failure reaches the caller with its code, and an unexpected one says nothing', async () => {
  const Do = defineRpc('do', { request: z.string(), response: z.number() });
  const ways: Record<string, () => unknown> = {
    stated: () => Promise.reject(new RpcError('SOLD_OUT', 'none left', { sku: 1 })),
    http: () => Promise.reject(new NotFoundException('no such sku')),
    unexpected: () => fail('db password is hunter2'),
    unfit: () => 'not a number',
    slow: () => new Promise(() => {}),
  };
  const { rpc, app, Server } = await serve(RpcHandler(Do, { timeoutMs: 50 }), (way) => ways[way]!());
  const errors = await Promise.all([...Object.keys(ways), 5].map((way) => errorOf(rpc.call('do', way))));
  expect(new Set(errors.map(({ code }) => code))).toEqual(new Set(['REMOTE_ERROR']));
  expect(errors.map(({ remote }) => remote)).toMatchObject([
    { code: 'SOLD_OUT', message: 'none left', details: { sku: 1 } },
    { code: 'HTTP_404', message: 'no such sku' },
    { code: 'INTERNAL', message: 'Internal error' },
    { code: 'INTERNAL' },
    { code: 'HANDLER_TIMEOUT' },
    { code: 'INVALID_REQUEST' },
  ]);
  expect(app.logs.lines('error').join()).toMatch(/db password.*does not fit the contract/s);
  expect(Server.runs).toHaveLength(5);
});

test('a contract checks the request before it is sent, and gives each end the output of its schema', async () => {
  const cents = z.number().transform((euros) => euros * 100);
  const Price = defineRpc('price', { request: cents, response: cents });
  const { rpc } = await serve(RpcHandler(Price), (query) => query + 1);
  expect([await rpc.call(Price, 2), await rpc.call('price', 2)]).toEqual([20_100, 201]);
  expect((await errorOf(rpc.call(Price, 'two' as never))).code).toBe('INVALID_MESSAGE');
  expect((await errorOf(rpc.call(defineRpc('price', { response: z.string() }), 2))).code).toBe(
    'INVALID_REPLY',
  );
});

test('a server aborts a running request whose caller has left, and drops one that waited as long', async () => {
  const { open, opened } = latch();
  const Slow = recorder(RpcHandler({ queue: 'slow', concurrency: 1 }), (name) =>
    name === 'blocker' ? opened : new Promise(() => {}),
  );
  const app = await bootApp({
    providers: [Slow, recorder(RpcHandler({ queue: 'ping' }), undefined, 'Ping')],
  });
  const raw = await rawClient();
  const request = (name: string, expiration: number) =>
    raw.send('slow', name, { replyTo: 'nobody', contentType: 'text/plain', expiration: String(expiration) });
  const pass = stopTime();
  await request('running', 1000);
  await pass(1000);
  await until(() => Slow.runs[0]?.ctx.signal.aborted);

  await request('blocker', 600_000);
  await until(() => Slow.runs.length === 2);
  await request('waiting', 300);
  // Its time counts from its arrival, which is before that of a later request on the same connection.
  await app.get(RpcClient).call('ping', {});
  await pass(400);
  open();
  await until(() => app.logs.matching('its caller no longer waits').length > 0);
  expect(Slow.payloads()).toEqual(['running', 'blocker']);
});

test('unsubscribing and aborting abandon a call, and its late reply harms nothing', async () => {
  const { open, opened } = latch();
  const { rpc, Server, app } = await serve(RpcHandler({ queue: 'echo' }), (value) =>
    opened.then(() => value),
  );
  const [told, controller] = [[] as unknown[], new AbortController()];
  const subscription = rpc
    .call('echo', 1)
    .subscribe({ next: (v) => told.push(v), error: (e) => told.push(e) });
  const aborted = errorOf(rpc.call('echo', 2, { signal: controller.signal }));
  await until(() => Server.runs.length === 2);
  subscription.unsubscribe();
  controller.abort();
  open();
  expect([(await aborted).code, await rpc.call('echo', 3), told]).toEqual(['ABORTED', 3, []]);
  expect(app.logs.lines('warn', 'error')).toEqual([]);
});

test('a String response is read from bare text under any label but JSON, and from a JSON string', async () => {
  const [rpc, raw] = [(await bootApp()).get(RpcClient), await rawClient()];
  await raw.declareQueue('ping');
  const answered = async (body: string, contentType?: string) => {
    const result = rpc
      .call(defineRpc('ping', { response: String }), 0)
      .then(undefined, (error) => error.code);
    const { replyTo, correlationId } = (await raw.take('ping')).properties;
    await raw.send(replyTo, body, { correlationId, contentType });
    return result;
  };

  for (const text of ['pong', '42', '{"a":1}', 'null', '']) expect(await answered(text)).toBe(text);
  expect(await answered('pong', 'application/octet-stream')).toBe('pong');
  expect(await answered('<a/>', 'application/xml')).toBe('<a/>');
  expect(await answered('"quoted"', 'text/plain')).toBe('"quoted"');
  expect(await answered('"pong"')).toBe('pong');
  expect(await answered('"pong"', 'application/json')).toBe('pong');
  expect(await answered('42', 'application/json')).toBe('INVALID_REPLY');
});

test('a failure keeps its code when JSON cannot hold its details', async () => {
  const { rpc } = await serve(RpcHandler({ queue: 'charge' }), () => {
    throw new RpcError('DECLINED', 'no funds', { cause: new Error('from the bank') });
  });

  expect((await errorOf(rpc.call('charge', 0))).remote).toEqual({ code: 'DECLINED', message: 'no funds' });
});
