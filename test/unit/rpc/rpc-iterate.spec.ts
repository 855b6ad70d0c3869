import { setTimeout as sleep } from 'node:timers/promises';
import { type CallHandler, UseInterceptors } from '@nestjs/common';
import { defineRpc, RpcClient, RpcError, RpcHandler } from 'nestjs-warren';
import { range, Subject } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient, serve, stopTime } from '../../support/in-memory.js';
import { until } from '../../support/index.js';
import { counter, drain, numbers, watchLeftovers } from '../../support/rpc.js';

const rows = (options = {}) => RpcHandler({ queue: 'rows', concurrency: 1, ...options });
const intercepted: ReturnType<typeof rows> = (...method) => {
  UseInterceptors({ intercept: (_: unknown, next: CallHandler) => next.handle() })(...method);
  rows()(...method);
};
const HANDLERS = [
  ['a handler', rows()],
  ['an intercepted handler', intercepted],
] as const;
/** Outlives its calls, as a signal for the whole app does. */
const { signal } = new AbortController();
const begin = (rpc: RpcClient, to: number, options = {}) =>
  rpc.iterate<number>('rows', to, { signal, ...options })[Symbol.asyncIterator]();

test('each loop is a request that gives the values of any kind of result, and then its failure', async () => {
  const results: Record<string, () => unknown> = {
    observable: () => range(0, 250),
    empty: () => range(0, 0),
    plain: () => 'only',
    async *failing() {
      yield* [null, 0];
      throw new RpcError('GONE', 'the rest is gone');
    },
  };
  const { rpc, Server } = await serve(rows(), (kind) => results[kind]!());

  const plain = rpc.iterate('rows', 'plain');
  expect([await drain(plain), await drain(plain)]).toEqual([{ values: ['only'] }, { values: ['only'] }]);
  expect(Server.runs).toHaveLength(2);
  expect(await drain(rpc.iterate('rows', 'observable'))).toEqual({ values: numbers(250) });
  expect(await drain(rpc.iterate('rows', 'empty'))).toEqual({ values: [] });
  expect(await drain(rpc.iterate('rows', 'failing', { window: 1 }))).toMatchObject({
    values: [null, 0],
    error: { code: 'REMOTE_ERROR', remote: { code: 'GONE' } },
  });
  expect((await drain(rpc.iterate('nowhere', 0))).error.code).toBe('NO_RESPONDER');
  expect((await drain(rpc.iterate('rows', 0, { window: 0 }))).error.message).toContain('options.window');
});

test.each(HANDLERS)('%s is never more than the window ahead of the reader', async (_, decorator) => {
  const source = counter();
  const { rpc } = await serve(decorator, source.count);

  for (const [window, total] of [
    [1, 30],
    [7, 200],
    [undefined, 600],
  ] as const) {
    let [read, furthestAhead] = [0, 0];
    source.produced = 0;
    for await (const row of rpc.iterate('rows', total, { window })) {
      expect(row).toBe(read++);
      if (read === 1) await until(() => source.produced >= (window ?? 100));
      if (read % 10 === 0) await new Promise(setImmediate);
      furthestAhead = Math.max(furthestAhead, source.produced - read);
    }
    expect(read).toBe(total);
    expect(furthestAhead).toBeLessThanOrEqual(window ?? 100);
  }
});

test('a reader may rest for longer than timeoutMs, but not for longer than the handler may run', async () => {
  const { rpc, Server } = await serve(rows({ concurrency: 2, timeoutMs: 6000 }), counter().count);
  const pass = stopTime();
  const [resting, sleeping] = [0, 1].map(() => begin(rpc, 6, { window: 2, timeoutMs: 2000 }));
  await Promise.all([resting!.next(), sleeping!.next()]);

  await pass(2500);
  expect(await drain(resting!)).toEqual({ values: [1, 2, 3, 4, 5] });

  await pass(3500);
  expect(Server.runs[1]!.ctx.signal.aborted).toBe(true);
  expect((await drain(sleeping!)).error.remote.code).toBe('HANDLER_TIMEOUT');
});

test.each(HANDLERS)(
  'the observable of %s fails the stream when it gets too far ahead',
  async (_, decorator) => {
    const ticks = new Subject<number>();
    const { rpc } = await serve(decorator, (to) => (to ? range(0, to) : ticks), {
      publisher: { maxBuffered: 50 },
    });
    const reader = begin(rpc, 0, { window: 2 });
    const first = reader.next();
    await until(() => ticks.observed);
    ticks.next(-1);
    await first;
    let emitted = 0;
    for (; ticks.observed && emitted < 1000; await new Promise(setImmediate)) ticks.next(emitted++);

    const { error } = await drain(reader);
    expect(emitted).toBeLessThan(60);
    expect(error.remote).toMatchObject({
      code: 'STREAM_OVERFLOW',
      message: expect.stringMatching(/maxBuffered is 50/),
    });
    expect((await drain(begin(rpc, 1e12))).error.remote.code).toBe('STREAM_OVERFLOW');
  },
);

test('a contract validates each value in order, however long each validation takes', async () => {
  const slowly = z.number().transform((n) => sleep(n % 3).then(() => n * 10));
  const Rows = defineRpc('rows', { request: z.number(), response: slowly });
  const { rpc } = await serve(RpcHandler(Rows), counter().count);
  expect(await drain(rpc.iterate(Rows, 20, { window: 8 }))).toEqual({
    values: numbers(20).map((n) => n * 10),
  });
});

describe('both ends stop, and nothing is left, when', () => {
  test('the reader leaves the loop, aborts, or returns while it waits', async () => {
    const source = counter();
    const { rpc, app, Server } = await serve(rows(), (to) => (to ? source.count(to) : new Subject()));
    const expectNothingLeft = watchLeftovers();

    for await (const row of rpc.iterate('rows', 1e9)) if (row === 3) break;

    const controller = new AbortController();
    const aborted = begin(rpc, 1e9, { signal: controller.signal });
    await aborted.next();
    controller.abort();
    expect(await drain(aborted)).toMatchObject({ values: [], error: { code: 'ABORTED' } });

    const waiting = begin(rpc, 0);
    const next = waiting.next();
    await until(() => Server.runs.length === 3);
    await waiting.return!();
    expect(await next).toEqual({ done: true });

    await expectNothingLeft(app);
    expect(source.ended).toBe(2);
    expect(Server.runs.map(({ ctx }) => ctx.signal.reason.code)).toEqual(['ABORTED', 'ABORTED', 'ABORTED']);
    expect(app.logs.lines('warn', 'error')).toEqual([]);
  });
});

test('a server without flow control is read to its end, within the cap on the buffer', async () => {
  const app = await bootApp({ options: { publisher: { maxBufferedBytes: 20_000 } } });
  const [rpc, raw] = [app.get(RpcClient), await rawClient()];
  await raw.declareQueue('rows');
  await raw.declareQueue('marker');
  const answered = async (count: number) => {
    const reader = begin(rpc, 0, { window: 2 });
    const first = reader.next();
    const { replyTo, correlationId } = (await raw.take('rows')).properties;
    const reply = (body: unknown, headers: Record<string, unknown>) =>
      raw.send(replyTo, body, { correlationId, headers });
    for (const n of numbers(count)) await reply(['x'.repeat(1000)], { 'X-Rpc-Seq': n });
    await reply('', { 'X-Rpc-Seq': count, 'X-Rpc-Status': 'end' });
    // This answer arrives behind all the others.
    const marker = rpc.call('marker', 0).then();
    await raw.send(replyTo, 0, { correlationId: (await raw.take('marker')).properties.correlationId });
    await Promise.all([first, marker]);
    return drain(reader);
  };

  expect(await answered(10)).toMatchObject({ values: { length: 9 }, error: undefined });
  expect((await answered(30)).error).toMatchObject({
    code: 'BUFFER_FULL',
    message: expect.stringMatching(/no flow control/),
  });
});
