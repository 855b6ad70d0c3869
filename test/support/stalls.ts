import { monitorEventLoopDelay } from 'node:perf_hooks';
import { afterAll, beforeEach, type TestOptions } from 'vitest';

/**
 * Options for a test that has to keep up with a timer of the broker's, such as a heartbeat. When the test fails, and
 * this process stood still for `limitMs` during it, the run proves nothing and is repeated. Any other failure stands.
 */
export function repeatedAfterStall(limitMs: number): TestOptions {
  const delays = monitorEventLoopDelay({ resolution: 50 });
  beforeEach(() => {
    delays.reset();
    delays.enable();
  });
  afterAll(() => void delays.disable());
  return { retry: { count: 2, condition: () => delays.max / 1e6 >= limitMs } };
}
