import { defineRpc, RpcHandler } from 'nestjs-warren';
import { expect, test } from 'vitest';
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
