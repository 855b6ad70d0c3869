import { Injectable } from '@nestjs/common';
import {
  Consumers,
  defineRpc,
  MessageContext,
  Publisher,
  RabbitError,
  RpcClient,
  RpcError,
  RpcHandler,
} from 'nestjs-warren';
import { Subject } from 'rxjs';
import { expect, test } from 'vitest';
import { bootApp, rawClient, serve, stopTime, testClock } from '../../support/in-memory.js';
import { until } from '../../support/index.js';
import { errorOf, recorder } from '../../support/recorder.js';
import { drain, numbers, untilAborted } from '../../support/rpc.js';

test('ctx.deadline is when the caller stops waiting, if it ever does', async () => {
  const { rpc, app, Server } = await serve(RpcHandler({ queue: 'when' }), (_, ctx) => ctx.deadline ?? null);
  const expectDeadline = async (afterMs: number, ask: (startedAt: number) => PromiseLike<any>) => {
    const startedAt = testClock().now();
    const deadline = await ask(startedAt);
    expect(deadline).toBeGreaterThanOrEqual(startedAt + afterMs - 20);
    expect(deadline).toBeLessThanOrEqual(testClock().now() + afterMs + 20);
  };
  const iterated = async (options = {}) => (await drain(rpc.iterate('when', 0, options))).values[0];

  await expectDeadline(30_000, () => rpc.call('when', 0));
  await expectDeadline(90_000, (now) => rpc.call('when', 0, { deadline: now + 90_000 }));
  await expectDeadline(20_000, (now) => rpc.call('when', 0, { deadline: now + 90_000, timeoutMs: 20_000 }));
  await expectDeadline(90_000, (now) => iterated({ deadline: now + 90_000 }));
  expect(await iterated()).toBeNull();
  await app.get(Publisher).send('when', 0);
  expect((await until(() => Server.runs[5])).ctx.deadline).toBeUndefined();
});

test('a deadline that has passed, or is no time, sends nothing', async () => {
  const { rpc, Server } = await serve(RpcHandler({ queue: 'echo' }), (value) => value);
  const late = await errorOf(rpc.call('echo', 1, { deadline: testClock().now() - 1 }));
  const wrong = await errorOf(rpc.call('echo', 2, { deadline: NaN }));

  expect(late).toMatchObject({ code: 'TIMEOUT', maybeDelivered: false });
  expect(wrong).toMatchObject({
    code: 'INVALID_MESSAGE',
    message: expect.stringMatching(/options.deadline/),
  });
  expect([await rpc.call('echo', 3, { deadline: undefined }), Server.payloads()]).toEqual([3, [3]]);
});

test('a deadline ends a stream whose values keep coming', async () => {
  const { rpc, Server } = await serve(RpcHandler({ queue: 'ticks' }), () => ticks);
  const [ticks, pass] = [new Subject<string>(), stopTime()];
  const ended = drain(rpc.iterate('ticks', 0, { deadline: testClock().now() + 1500 }));
  await until(() => ticks.observed);

  for (const tick of numbers(15)) {
    ticks.next(String(tick));
    await pass(100);
  }

  const { values, error } = await ended;
  expect([values[0], error.code]).toEqual(['0', 'RPC_TIMEOUT']);
  await until(() => Server.runs[0]!.ctx.signal.aborted);
});

const GetStock = defineRpc<string, number>('stock.get', { cancellable: true });
const CanOrder = defineRpc<string, boolean>('orders.possible', { cancellable: true });

// A handler that calls on, as docs/guides/rpc.md advises.
@Injectable()
class Orders {
  constructor(private readonly rpc: RpcClient) {}

  @RpcHandler(CanOrder)
  async canOrder(sku: string, { deadline, signal }: MessageContext): Promise<boolean> {
    try {
      return (await this.rpc.call(GetStock, sku, { deadline, signal })) > 0;
    } catch (error) {
      if (!(error instanceof RabbitError) || error.remote?.code !== 'UNKNOWN_SKU') throw error;
      throw new RpcError(error.remote.code, error.remote.message, error.remote.details);
    }
  }
}

test('a deadline, a cancel and an error code pass through a second call', async () => {
  const Stock = recorder(RpcHandler(GetStock), (sku, ctx) => {
    if (sku === 'hay') throw new RpcError('UNKNOWN_SKU', 'We sell no hay', { sku });
    return sku === 'tea' ? 3 : untilAborted(sku, ctx);
  });
  const rpc = (await bootApp({ providers: [Orders, Stock] })).get(RpcClient);
  const deadline = testClock().now() + 600_000;

  expect(await rpc.call(CanOrder, 'tea', { deadline })).toBe(true);
  const elapsedMs = testClock().now() - (deadline - 600_000);
  expect(Math.abs(Stock.runs[0]!.ctx.deadline! - deadline)).toBeLessThan(elapsedMs + 40);
  expect((await errorOf(rpc.call(CanOrder, 'hay'))).remote).toEqual({
    code: 'UNKNOWN_SKU',
    message: 'We sell no hay',
    details: { sku: 'hay' },
  });

  const subscription = rpc.call(CanOrder, 'slow', { deadline }).subscribe();
  await until(() => Stock.runs.length === 3);
  subscription.unsubscribe();
  await until(() => Stock.runs[2]!.ctx.signal.aborted);
});

test('ctx.deadline counts the time that the request waited in its queue', async () => {
  const options = { queue: 'when', autoStart: false };
  const { rpc, app } = await serve(RpcHandler(options), (_, ctx) => ctx.deadline);
  const raw = await rawClient();
  const pass = stopTime();
  const deadline = testClock().now() + 60_000;

  const answers = Promise.all([
    rpc.call<number>('when', 0, { deadline }),
    drain(rpc.iterate<number>('when', 0, { deadline })).then(({ values }) => values[0]!),
  ]);
  await expect.poll(() => raw.depth('when')).toBe(2);
  await pass(400);
  await app.get(Consumers).resume('when');

  for (const seen of await answers) expect(Math.abs(seen - deadline)).toBeLessThan(200);
});

test.each([-3_600_000, 3_600_000])("a caller's clock that is %i ms off is not believed", async (skewMs) => {
  const { Server } = await serve(RpcHandler({ queue: 'when' }), () => 0);
  const sentAt = testClock().now();
  const headers = { 'X-Rpc-Deadline': sentAt + skewMs + 60_000 };

  await (await rawClient()).send('when', 0, { expiration: '60000', headers });

  const { deadline } = (await until(() => Server.runs[0])).ctx;
  expect(deadline).toBeGreaterThan(sentAt + 59_900);
  expect(deadline).toBeLessThan(testClock().now() + 60_100);
});
