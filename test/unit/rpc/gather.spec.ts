import { randomBytes } from 'node:crypto';
import { UseGuards } from '@nestjs/common';
import {
  type AwaitableObservable,
  Consumers,
  defineRpc,
  type GatherAnswer,
  type MessageContext,
  Outcome,
  RabbitMonitor,
  type RpcClient,
  RpcError,
  RpcHandler,
  type RpcHandlerOptions,
} from 'nestjs-warren';
import { encrypt } from 'nestjs-warren/middleware';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { expect, expectTypeOf, test } from 'vitest';
import { z } from 'zod';
import { appTopology, definitions, topologyJson } from '../../../lib/operations/cli/topology-views.js';
import { appQueues } from '../../../lib/operations/status/app-queues.js';
import { outage, rawClient, serve, stopTime, testBroker, watchedApp } from '../../support/in-memory.js';
import { errorOf, fail, latch, recorder } from '../../support/recorder.js';
import { untilAborted, watchLeftovers } from '../../support/rpc.js';
import { startTracing } from '../../support/telemetry.js';
import { until } from '../../support/until.js';

const Who = defineRpc('who', { request: z.string(), response: z.string() });
const EXCHANGE = 'who.broadcast';

type Handle = (request: string, ctx: MessageContext) => unknown;
type ModuleOptions = Parameters<typeof serve>[2];

const instance = (handle: Handle, options: RpcHandlerOptions = {}, moduleOptions?: ModuleOptions) =>
  serve(RpcHandler(Who, { broadcast: true, ...options }), handle, moduleOptions);

const summary = (answers: GatherAnswer[]) =>
  answers.map((one) => String(one.ok ? one.value : (one.error.remote?.code ?? one.error.code))).sort();

const ownQueues = () =>
  [...testBroker().testConnection().host.queues.values()].filter(({ name }) => name.startsWith('amq.gen-'));

/** Subscribes, and shows what has come so far. */
function watch(gather: ReturnType<RpcClient['gather']>) {
  const seen = { answers: [] as GatherAnswer[], end: undefined as any };
  const subscription = gather.subscribe({
    next: (answer) => seen.answers.push(answer),
    error: (error) => (seen.end = error),
    complete: () => (seen.end = 'complete'),
  });
  return Object.assign(seen, { subscription });
}

test('each instance answers a gather, with a value or a failure, and one instance runs a call', async () => {
  const a = await instance(() => 'a');
  const b = await instance((request) =>
    request === 'all' ? Promise.reject(new RpcError('BUSY', 'no')) : 'b',
  );
  const c = await instance((request) => (request === 'all' ? 7 : 'c'));
  const nothingLeft = watchLeftovers();
  const { signal } = new AbortController();

  const answers = await a.rpc.gather(Who, 'all', { count: 3, signal, correlationId: 'flow' });
  expect(summary(answers)).toEqual(['BUSY', 'INTERNAL', 'a']);
  expect(c.Server.runs[0]!.ctx.correlationId).toBe('flow');
  expect(await a.rpc.call(Who, 'one')).toMatch(/^[abc]$/);
  await testBroker().idle();
  expect([a, b, c].flatMap(({ Server }) => Server.payloads().map(String)).sort()).toEqual([
    'all',
    'all',
    'all',
    'one',
  ]);
  expect(
    testBroker()
      .calls(Who)
      .map(({ payload }) => payload),
  ).toEqual(['all', 'one']);
  expect(testBroker().handled(Who)).toHaveLength(4);
  await nothingLeft(a.app, b.app, c.app);
});

test('a gather completes at its deadline with what came, and silence is an empty list', async () => {
  const { rpc } = await instance((request) => (request === 'speak' ? 'a' : Outcome.ack()));
  const advance = stopTime();
  const [spoken, silent] = ['speak', 'hush'].map((word) => watch(rpc.gather(Who, word, { timeoutMs: 1000 })));
  await testBroker().idle();
  await advance(999);
  expect(spoken).toMatchObject({ answers: [{ ok: true, value: 'a' }], end: undefined });
  await advance(1);
  expect([spoken, silent]).toMatchObject([{ end: 'complete' }, { answers: [], end: 'complete' }]);
});

test('nobody listening is NO_RESPONDER, before the first instance and after the last', async () => {
  const { rpc } = await serve(RpcHandler(Who), () => 'not broadcast');
  const refused = {
    code: 'NO_RESPONDER',
    maybeDelivered: false,
    message: expect.stringContaining('broadcast: true'),
  };
  const gatherTwo = () => Promise.all([1, 2].map(() => errorOf(rpc.gather(Who, ''))));
  expect(await gatherTwo()).toMatchObject([refused, refused]);

  const { app } = await instance(() => 'a');
  expect(summary(await rpc.gather('who', '', { count: 1 }))).toEqual(['a']);
  await app.close();
  expect(ownQueues()).toEqual([]);
  expect(await gatherTwo()).toMatchObject([refused, refused]);
});

test('a request that is delivered again gives no second answer', async () => {
  const released = latch();
  const a = await instance(() => 'a');
  await instance(() => released.opened.then(() => 'b'));
  const seen = watch(a.rpc.gather(Who, '', { count: 2 }));
  const { ctx } = await until(() => seen.answers.length === 1 && a.Server.runs[0]);
  const again = { exchange: EXCHANGE, routingKey: 'who', body: ctx.raw, properties: ctx.properties };
  ownQueues()[0]!.enqueue(again);
  await until(() => testBroker().handled(Who).length === 2);
  released.open();
  await until(() => seen.end);
  expect(summary(seen.answers)).toEqual(['a', 'b']);
});

test('a lost connection fails a gather after the answers that came, and the queues come back', async () => {
  const { rpc, app } = await instance(() => 'a');
  await instance((request, ctx) => (request === 'slow' ? untilAborted(request, ctx) : 'b'));
  const seen = watch(rpc.gather(Who, 'slow'));
  await until(() => seen.answers.length === 1);
  await outage();
  expect(seen.end).toMatchObject({ code: 'CONNECTION_LOST', maybeDelivered: true });
  expect(seen.end.message).toContain('after 1 answer');
  expect(summary(await rpc.gather(Who, '', { count: 2 }))).toEqual(['a', 'b']);
  expect(ownQueues()).toHaveLength(2);
  expect(app.get(RabbitMonitor).health()).toMatchObject({ rabbitmq: { status: 'up' } });
});

test('a gather in an outage fails at its deadline, and is never sent', async () => {
  const { rpc, Server } = await instance(() => 'a');
  await testBroker().disconnect();
  const error = await errorOf(rpc.gather(Who, '', { timeoutMs: 5 }));
  expect(error).toMatchObject({ code: 'TIMEOUT', maybeDelivered: false });
  await testBroker().reconnect();
  expect(Server.runs).toEqual([]);
});

test('unsubscribing, a signal and the count each cancel the handlers that still run', async () => {
  const options = { cancellable: true };
  const a = await instance(untilAborted, options);
  const b = await instance(
    (request, ctx) => (request === 'count' ? 'b' : untilAborted(request, ctx)),
    options,
  );
  const nothingLeft = watchLeftovers();
  const controller = new AbortController();
  const left = watch(a.rpc.gather(Who, '', options));
  const aborted = watch(a.rpc.gather(Who, '', { ...options, signal: controller.signal }));
  await until(() => a.Server.runs.length + b.Server.runs.length === 4);
  left.subscription.unsubscribe();
  controller.abort();
  expect(aborted.end).toMatchObject({ code: 'ABORTED' });
  expect(summary(await a.rpc.gather(Who, 'count', { ...options, count: 1 }))).toEqual(['b']);
  await nothingLeft(a.app, b.app);
  expect(a.Server.runs.map(({ ctx }) => ctx.signal.reason.code)).toEqual(['ABORTED', 'ABORTED', 'ABORTED']);
});

test('guards, encryption and traces apply to each responder', async () => {
  const tracing = startTracing();
  const options = { middleware: [encrypt({ keys: { one: randomBytes(32) }, current: 'one' })] };
  const start = (isAllowed: boolean) => {
    const Server = recorder(RpcHandler(Who, { broadcast: true }), (request) => request);
    UseGuards({ canActivate: () => isAllowed })(Server);
    return watchedApp(options, { providers: [Server], imports: [RabbitTelemetryModule] });
  };
  const { rpc } = await start(true);
  await start(false);
  const raw = await rawClient();
  await raw.declareQueue('tap');
  await raw.bind('tap', EXCHANGE, '');

  expect(summary(await rpc.gather(Who, 'secret', { count: 2 }))).toEqual(['DENIED', 'secret']);
  expect((await raw.take('tap')).text).not.toContain('secret');
  await until(() => tracing.all().length === 3);
  expect(new Set(tracing.all().map((span) => span.spanContext().traceId)).size).toBe(1);
});

test("a reply that the caller's schema refuses, or never finishes, harms no other", async () => {
  const response = z
    .string()
    .refine((value) => (value === 'stuck' ? new Promise(() => {}) : value !== 'bad'));
  const { rpc, broker } = await watchedApp();
  await broker.stubRpc('who', [() => 'stuck', () => 'bad', () => 'good']);
  const advance = stopTime();
  const seen = watch(rpc.gather(defineRpc('who', { response }), '', { timeoutMs: 1000 }));
  await until(() => seen.answers.length === 2);
  await advance(1000);
  expect(summary(seen.answers)).toEqual(['INVALID_REPLY', 'RPC_TIMEOUT', 'good']);
  expect(seen.end).toBe('complete');
});

test('concurrency and rateLimit hold over calls and gathers together', async () => {
  const released = latch();
  const limits = { concurrency: 1, rateLimit: { max: 2, perMs: 1000 } };
  const { rpc, Server } = await instance(() => released.opened.then(() => 'a'), limits);
  const advance = stopTime();
  const all = Promise.all([rpc.call(Who, ''), rpc.call(Who, ''), rpc.gather(Who, '', { count: 1 })]);
  await until(() => Server.runs.length > 0);
  await advance(1);
  expect(Server.runs).toHaveLength(1);
  released.open();
  await until(() => Server.runs.length > 1);
  await advance(1);
  expect(Server.runs).toHaveLength(2);
  await advance(1000);
  expect(await all).toEqual(['a', 'a', [{ ok: true, value: 'a' }]]);
});

test('the queue of an instance that takes nothing is bounded, and its requests expire', async () => {
  const Server = recorder(RpcHandler(Who));
  const handlers = { 'Worker.handle': { broadcast: true } };
  const { rpc, consumers } = await watchedApp({ handlers }, { providers: [Server] });
  await consumers.pause('Worker.handle');
  const advance = stopTime();
  const seen = watch(rpc.gather(Who, '', { timeoutMs: 1000 }));
  await until(() => ownQueues()[0]!.ready.length === 1);
  await advance(1001);
  expect(seen).toMatchObject({ answers: [], end: 'complete' });
  expect(ownQueues()).toMatchObject([{ ready: [], rules: { maxLength: 10_000, rejectsWhenFull: false } }]);
});

test('a pause for every instance holds gathers too, also in an instance that starts later', async () => {
  const a = await instance(() => 'a');
  const consumers = a.app.get(Consumers);
  await consumers.pause('Worker.handle', { everywhere: true });
  await instance(() => 'b');
  const seen = watch(a.rpc.gather(Who, '', { count: 2 }));
  await testBroker().idle();
  expect(seen.answers).toEqual([]);
  await consumers.resume('Worker.handle', { everywhere: true });
  await until(() => seen.end);
  expect(summary(seen.answers)).toEqual(['a', 'b']);
});

test('a list of stubs stands for as many instances, and a later stub replaces them all', async () => {
  const { rpc, broker } = await watchedApp();
  await broker.stubRpc(Who, [() => 'a', () => 'b', () => fail()]);
  expect(summary(await rpc.gather(Who, '', { count: 3 }))).toEqual(['INTERNAL', 'a', 'b']);
  expect(await rpc.call(Who, '')).toBe('a');
  await broker.stubRpc(Who, () => 'c');
  const seen = watch(rpc.gather(Who, ''));
  await broker.idle();
  expect(summary(seen.answers)).toEqual(['c']);
});

test('the topology names the exchange and a queue for each instance, and status counts only the shared queue', async () => {
  await instance(() => 'a');
  const runtime = [...testBroker()['activity'].runtimes][0]!;
  const topology = appTopology(runtime);
  expect(topologyJson(topology)).toMatchObject({
    exchanges: [{ name: EXCHANGE, type: 'fanout', declared: 'at start' }],
    bindings: [{ source: EXCHANGE, destination: '(temporary, for Worker.handle)', declared: 'per instance' }],
  });
  expect(definitions(topology, '/')).toMatchObject({ exchanges: [{ name: EXCHANGE }], bindings: [] });
  expect(appQueues(runtime.queues)).toMatchObject([{ name: 'who', handlers: ['Worker.handle'] }]);
});

test('bad input is refused before anything is sent', async () => {
  const { rpc } = await watchedApp();
  const nest = { dialect: 'nest', queue: 'who', pattern: 'p' } as const;
  const gathers = [
    rpc.gather(Who, '', { count: 0 }),
    // @ts-expect-error -- The request does not fit the contract.
    rpc.gather(Who, 1),
    // @ts-expect-error -- Such replies cannot be gathered.
    rpc.gather(nest, ''),
    rpc.gather('q'.repeat(250), ''),
  ];
  for (const gather of gathers)
    expect(await errorOf(gather)).toMatchObject({ code: 'INVALID_MESSAGE', maybeDelivered: false });
  expectTypeOf(rpc.gather(Who, '')).toEqualTypeOf<
    AwaitableObservable<GatherAnswer<string>, GatherAnswer<string>[]>
  >();
});

test.each([
  ['bindings', { bindings: [{ exchange: 'x', routingKeys: ['k'] }] }],
  ['dialect', { dialect: 'nest', pattern: 'p' }],
] as const)('broadcast with %s fails the boot', async (option, options) => {
  await expect(instance(() => 'a', options)).rejects.toThrow(`Worker.handle: broadcast and ${option}`);
});
