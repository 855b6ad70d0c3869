import { setTimeout as sleep } from 'node:timers/promises';
import { type CallHandler, UseInterceptors } from '@nestjs/common';
import { defineRpc, type MessageContext, RpcHandler } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { boot } from '../../support/memory-app.js';
import { recorder } from '../../support/recorder.js';
import { counter, drain, numbers, untilAborted } from '../../support/rpc.js';
import { until } from '../../support/until.js';

const Rows = defineRpc<number, number>('rows', { cancellable: true });

test('the in-memory broker paces and cancels an iteration of a stub', async () => {
  const source = counter();
  const { rpc, broker } = await boot();
  await broker.stubRpc(Rows, source.count);

  for await (const row of rpc.iterate(Rows, 1e9, { window: 4 })) if (row === 19) break;
  await broker.idle();

  expect(source.ended).toBe(1);
  expect(source.produced).toBeLessThanOrEqual(24);
  expect(await drain(rpc.iterate(Rows, 300))).toEqual({ values: numbers(300) });
  expect(broker.calls(Rows)).toHaveLength(2);
});

test('the in-memory broker carries a deadline and a cancel to a handler', async () => {
  const Server = recorder(RpcHandler(Rows), untilAborted);
  const { rpc, broker } = await boot({ providers: [Server] });
  const subscription = rpc.call(Rows, 0, { timeoutMs: 600_000 }).subscribe();
  const { ctx } = await until(() => Server.runs[0]);

  subscription.unsubscribe();
  await broker.idle();

  expect(ctx.signal.reason.code).toBe('ABORTED');
  expect(ctx.deadline).toBeGreaterThan(Date.now() + 500_000);
});

const intercepted: ReturnType<typeof RpcHandler> = (...method) => {
  UseInterceptors({ intercept: (_: unknown, next: CallHandler) => next.handle() })(...method);
  RpcHandler(Rows)(...method);
};

describe.each([
  ['a handler', RpcHandler(Rows)],
  ['an intercepted handler', intercepted],
] as const)('the cancelled generator of %s', (_, decorator) => {
  test.each([
    ['waits for credit', 1, true],
    ['waits on its signal', 100, true],
    ['waits on its signal, and only passes the abort on', 100, false],
  ])('logs just the failure of its cleanup when it %s', async (_, window, cleanupFails) => {
    let isCleanedUp = false;
    async function* rows(_: unknown, { signal }: MessageContext) {
      try {
        yield* [0, 1, 2];
        await sleep(600_000, undefined, { signal });
      } finally {
        isCleanedUp = true;
        if (cleanupFails) await Promise.reject(new Error('the cursor did not close'));
      }
    }
    const { app, rpc, broker } = await boot({ providers: [recorder(decorator, rows)] });
    const reader = rpc.iterate(Rows, 0, { window })[Symbol.asyncIterator]();
    for (let n = 0; n < Math.min(window, 3); n++) await reader.next();

    await reader.return!();
    await until(() => isCleanedUp);
    await broker.idle();

    const line = expect.stringMatching(
      /queue "rows" failed while it was being stopped: .*cursor did not close/,
    );
    expect(app.logs.lines('warn', 'error')).toEqual(cleanupFails ? [line] : []);
  });
});
