import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Clock } from '../../../lib/primitives/clock.js';
import { Runtime } from '../../../lib/runtime/runtime.js';

test('the waits for a silent broker end in a test that fakes only setTimeout', async () => {
  const options = { url: 'amqp://in-memory', startupTimeoutMs: 600_000, connectTimeoutMs: 600_000 };
  const logger = { log() {}, warn() {}, error() {} };
  const transport = { connect: () => new Promise<never>(() => {}) };
  const environment = { clock: new Clock(), transport };
  const runtime = new Runtime('default', options, new AsyncLocalStorage(), logger, environment);
  runtime.plan([], []);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(async () => {
    vi.useRealTimers();
    await runtime.close();
  });

  const waits = Promise.allSettled([runtime.connect(), runtime.admin.checkQueue('orders')]);
  await vi.advanceTimersByTimeAsync(600_001);

  expect(await waits).toMatchObject([
    { reason: { code: 'UNREACHABLE' } },
    { reason: { code: 'UNREACHABLE' } },
  ]);
});
