import { AsyncLocalStorage } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers/promises';
import type { RabbitModuleOptions } from 'nestjs-warren';
import { onTestFinished, vi } from 'vitest';
import { Clock } from '../../lib/primitives/clock.js';
import { Runtime } from '../../lib/runtime/runtime.js';
import { UnfakedClock } from '../../lib/testing/clocks.js';
import { MemoryBroker } from '../../lib/testing/memory/memory-broker.js';
import type { Transport } from '../../lib/broker/port.js';

const STEP_MS = 250;

type Around = (method: string, subject: any, call: () => any) => unknown;

/**
 * Apps that run their timed upkeep, as they do on RabbitMQ, against an in-memory broker under fake timers. `calls` holds
 * each operation that they asked of the broker. No message expires there by itself.
 */
export function upkeepRig() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'Date'] });
  const now = vi.spyOn(performance, 'now').mockImplementation(() => Date.now());
  onTestFinished(() => void (now.mockRestore(), vi.useRealTimers()));
  const broker = new MemoryBroker(new UnfakedClock(), { delays: 'frozen' });
  const calls: { method: string; subject: any; at: number }[] = [];
  const record = (method: string, subject: unknown) => void calls.push({ method, subject, at: Date.now() });
  let around: Around = (_method, _subject, call) => call();
  const transport: Transport = {
    async connect(request, events) {
      const raw = await broker.connect(request, events);
      return {
        ...raw,
        renewQueue: async (queue) => {
          await around('renewQueue', queue, () => record('renewQueue', queue));
        },
        openChannel: async (...args) =>
          new Proxy(await raw.openChannel(...args), {
            get(channel: any, key: string) {
              if (typeof channel[key] !== 'function') return channel[key];
              return (...given: unknown[]) => (
                record(key, given[0]),
                around(key, given[0], () => channel[key](...given))
              );
            },
          }),
      };
    },
  };
  const settle = async () => {
    do await setImmediate();
    while (!broker.context.taskQueue.isEmpty);
  };
  return {
    host: broker.host('/'),
    calls,
    /** Every later renewal and operation on a channel passes through `hook`. */
    intercept: (hook: Around) => void (around = hook),
    /** The calls of one method since the last time that they were taken. */
    take: (method: string) => calls.splice(0).filter((call) => call.method === method),
    advance: async (durationMs: number) => {
      await settle();
      for (let passed = 0; passed < durationMs; passed += STEP_MS) {
        vi.advanceTimersByTime(STEP_MS);
        await settle();
      }
    },
    boot: async (options: RabbitModuleOptions = {}) => {
      const logger = { log() {}, warn() {}, error() {} };
      const given = { url: 'amqp://in-memory', ...options };
      const app = new Runtime('default', given, new AsyncLocalStorage(), logger, {
        transport,
        clock: new Clock(),
      });
      onTestFinished(() => app.close());
      app.plan([], []);
      await app.connect();
      await app.startConsuming();
      return app;
    },
  };
}
