import { defineRpc, RabbitMonitor, RpcHandler } from 'nestjs-warren';
import { finalize, firstValueFrom, interval } from 'rxjs';
import { expect, test } from 'vitest';
import { rawClient, serve, stopTime } from '../../support/in-memory.js';
import { until } from '../../support/index.js';
import { errorOf, latch } from '../../support/recorder.js';
import { drain, heldRequests, numbers, untilAborted, watchLeftovers } from '../../support/rpc.js';

const Search = defineRpc<any, any>('search', { cancellable: true });
const ONE_SLOT = { concurrency: 1 };

test('aborting or unsubscribing aborts the handler, frees its slot and acks the request', async () => {
  const { rpc, app, Server } = await serve(RpcHandler(Search, ONE_SLOT), (query) =>
    query === 'quick' ? 'found' : new Promise(() => {}),
  );
  const activity: any[] = [];
  app.get(RabbitMonitor).notices$.subscribe((one) => one.type === 'call-cancelled' && activity.push(one));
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

test("a caller's timeout is the handler's too, and counts towards the breaker, which a cancel does not", async () => {
  const circuitBreaker = { failures: 1, cooldownMs: 600_000 };
  const { rpc, app, Server } = await serve(RpcHandler(Search, { circuitBreaker }), untilAborted);
  const cancelled = rpc.call(Search, 'slow').subscribe();
  await until(() => Server.runs.length === 1);
  cancelled.unsubscribe();
  await until(() => Server.runs[0]!.ctx.signal.aborted);

  // The server has no deadline of its own for a stream, so only the caller can end this one.
  const pass = stopTime();
  const [{ error }] = await Promise.all([
    drain(rpc.iterate(Search, 'slow', { timeoutMs: 1000 })),
    pass(1000),
  ]);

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
