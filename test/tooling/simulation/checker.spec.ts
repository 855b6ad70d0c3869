import { describe, expect, test } from 'vitest';
import type { ConsumerOptions } from '../../../lib/consuming/handlers/handler-options.js';
import { ignore, refusal } from '../../../lib/primitives/errors.js';
import type { DiscoveredHandler } from '../../../lib/runtime/handler-plan.js';
import { failureReport } from '../../../scripts/simulation/command/report.js';
import type { Guarantee } from '../../../scripts/simulation/guarantees.js';
import type { Instance } from '../../../scripts/simulation/instance.js';
import { jobs } from '../../../scripts/simulation/messaging/jobs.js';
import { simulate } from '../../../scripts/simulation/simulate.js';
import type { Feature } from '../../../scripts/simulation/workload.js';

/** Breaks an instance behind the checker's back. It may give a changed handler. */
type Sabotage = (instance: Instance, handler: DiscoveredHandler) => DiscoveredHandler | void;

const withOptions =
  (changes: ConsumerOptions): Sabotage =>
  (_, handler) => {
    const entries = Object.entries({ ...(handler.options as object), ...changes });
    return { ...handler, options: Object.fromEntries(entries.filter(([, value]) => value !== undefined)) };
  };

const withSend =
  (change: (sent: PromiseLike<unknown>) => Promise<unknown>): Sabotage =>
  ({ runtime: { publisher } }) => {
    const send = publisher.send.bind(publisher);
    Object.assign(publisher, { send: (...given: Parameters<typeof send>) => change(send(...given)) });
  };

async function firstFailure(guarantee: Guarantee, sabotage: Sabotage) {
  const broken: Feature = {
    ...jobs,
    create(world, random) {
      const workload = jobs.create(world, random);
      const setUp = (instance: Instance) =>
        workload.setUp!(instance).map((one) => sabotage(instance, one) ?? one);
      return { ...workload, setUp };
    },
  };
  for (let seed = 1; seed <= 300; seed++) {
    const run = await simulate(seed, [broken]);
    if (run.violation?.guarantee === guarantee) return { seed, ...run, violation: run.violation };
  }
  throw new Error(`No seed broke "${guarantee}"`);
}

const CASES: [what: string, Guarantee, Sabotage, detail: RegExp][] = [
  ['drops its poison', 'nothing lost', withOptions({ poison: 'drop' }), /neither handled nor parked/],
  [
    'denies a publish that arrived',
    'no phantom',
    withSend(async (sent) => Promise.reject(refusal('TIMEOUT', String(await sent)))),
    /maybeDelivered: false, and reached a queue/,
  ],
  [
    'runs its handler twice',
    'no needless duplicate',
    (_, handler) => ({
      ...handler,
      invoke: async (call) => (await handler.invoke(call), handler.invoke(call)),
    }),
    /handled j\d+ 2 times/,
  ],
  [
    'ignores orderBy',
    'order by key',
    withOptions({ orderBy: undefined, orderScope: undefined, abandonAfterMs: undefined }),
    /j\d+ starts (before|in)/,
  ],
  [
    'never ends a publish',
    'every call ends',
    withSend((sent) => new Promise(() => void sent.then(ignore, ignore))),
    /has not ended after/,
  ],
  ['ignores concurrency', 'limits hold', withOptions({ concurrency: 40, prefetch: 40 }), /with concurrency/],
  ['ignores its rate limit', 'limits hold', withOptions({ rateLimit: undefined }), /attempts within/],
  [
    'is always up',
    'health tells the truth',
    ({ runtime: { monitor } }) => {
      const status = monitor.status.bind(monitor);
      monitor.status = () => ({ ...status(), status: 'up' });
    },
    /is up, though/,
  ],
  ['never consumes', 'all drains', withOptions({ autoStart: false }), /is still in jobs/],
  [
    'leaves a timer',
    'clean shutdown',
    ({ clock }) => void clock.every(5000, ignore),
    /left a timer of 5000 ms/,
  ],
  [
    'throws from a timer',
    'no crash',
    ({ clock }) => void clock.after(50, () => JSON.parse('{')),
    /SyntaxError/,
  ],
];

describe('the checker catches an app that', () => {
  test.for(CASES)('%s', async ([, guarantee, sabotage, detail]) => {
    expect((await firstFailure(guarantee, sabotage)).violation.detail).toMatch(detail);
  });
});

test('a failure gives its seed, the command that replays it, and only the lines about its message', async () => {
  const { trace, ...run } = await firstFailure('nothing lost', withOptions({ poison: 'drop' }));
  const lines = trace.excerpt(run.violation.subjects);

  const report = failureReport({ ...run, lines, digest: trace.digest, cpuMs: 0 }, { only: ['jobs'] });

  expect(report).toContain(`Seed ${run.seed} breaks "nothing lost"`);
  expect(report).toContain(`npm run simulate -- --seed ${run.seed} --only jobs`);
  expect(report.match(/sends j\d+/g)).toEqual([`sends ${run.violation.subjects[0]}`]);
  expect(lines.length).toBeLessThan(trace.lines.length);
});
