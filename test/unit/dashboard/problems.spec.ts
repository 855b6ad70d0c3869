import { expect, test } from 'vitest';
import { failingHandler } from '../../../lib/operations/status/findings.js';
import { problemsOf } from '../../../lib/operations/status/problems.js';
import { statusOf } from '../../../lib/operations/status/ranking.js';

// The page is a project of its own, whose types need a browser's.
const { Snapshots } = await import('../../../dashboard/data/snapshot.js' as string);

interface Answer {
  instance?: string;
  seconds?: number;
  queue?: object;
  consumer?: object;
  findings?: any[];
  outages?: object[];
  limits?: object[];
}

const iso = (seconds: number) => new Date(seconds * 1000).toISOString();

/** What the page shows after each of these answers, of an app that consumes `jobs`. */
function shown(...answers: Answer[]) {
  const snapshots = new Snapshots();
  return answers.map(
    ({ instance = 'a', seconds = 0, queue, consumer, findings = [], outages = [], limits }) => {
      const now = seconds * 1000;
      const identity = { name: 'jobs', handlers: ['Jobs.run'], poisonQueue: 'jobs.poison', waitQueues: [] };
      const counts = { ...identity, consumers: 2, ready: 0, unacked: null, parked: 0, ...queue };
      const status = { value: statusOf('app', [{ queue: counts, findings }], [], now) };
      const activity = { started: 0, held: 0, busySince: iso(seconds), patienceMs: 0 };
      const consumers = [
        { queue: 'jobs', handlers: ['Jobs.run'], state: 'consuming', ...activity, ...consumer },
      ];
      const connections = [{ name: 'default', status, consumers, outages, limits, sagas: [] }];
      snapshots.instances.add({ instance, now, connections, running: [] });
      snapshots.take();
      return snapshots.latest;
    },
  );
}

const verdicts = ({ concerns }: any) => concerns.map(({ severity, kind }: any) => `${severity} ${kind}`);
const failing = [{ handler: 'Jobs.run', since: iso(0), error: 'the API is down' }];
const stranded = { ready: 5, consumers: 0 };
const away = (kind: string) => [{ kind, reason: 'it is away' }];

test.each<[string, Answer, string[]]>([
  ['a handler that fails elsewhere', { findings: failingHandler('jobs', 2) }, ['critical failing']],
  [
    'one that fails here too',
    { consumer: { failing }, findings: failingHandler('jobs', 2) },
    ['critical failing'],
  ],
  ['an open breaker', { consumer: { failing, circuit: 'open' }, queue: stranded }, ['critical breaker-open']],
  [
    'a lost broker',
    { consumer: { state: 'down' }, outages: [...away('broker'), ...away('counts')] },
    ['critical broker'],
  ],
  [
    'an alarm',
    { consumer: { state: 'down', stalled: true }, queue: stranded, outages: away('alarm') },
    ['critical alarm'],
  ],
  [
    'a lost database',
    {
      consumer: { state: 'down', error: 'the inbox cannot use its database' },
      queue: stranded,
      outages: away('database'),
    },
    ['critical database'],
  ],
  [
    'a stored pause',
    { consumer: { state: 'paused' }, queue: { ...stranded, paused: {} } },
    ['warning paused'],
  ],
  [
    'a limit whose definitions differ',
    { consumer: { limit: { name: 'psp', conflict: 'They differ.' } } },
    ['warning limit'],
  ],
  ['one that only the database tells of', { limits: [{ conflict: 'They differ.' }] }, ['warning limit']],
  ['a limit that agrees', { consumer: { limit: { name: 'psp' } } }, []],
  ['a long wait for a limit', { consumer: { patienceMs: 3_600_000 }, queue: stranded }, []],
  ['a long job with nothing behind it', { seconds: 200, consumer: { busySince: iso(0) } }, []],
  [
    'a long job with messages behind it',
    { seconds: 200, consumer: { busySince: iso(0), held: 1 } },
    ['critical stuck'],
  ],
  [
    'one within a raised timeout',
    { seconds: 200, consumer: { busySince: iso(0), held: 1, patienceMs: 900_000 } },
    [],
  ],
])('%s is at most one problem', (_, answer, expected) => {
  expect(shown(answer).map(verdicts)).toEqual([expected]);
});

test('a backlog that does not fall behind unseen consumers is a warning, until a handler is seen to start', () => {
  const filling = (seconds: number, started: number) => ({
    seconds,
    queue: { ready: 10 + seconds },
    consumer: { started },
  });

  const snapshots = shown(filling(0, 0), filling(20, 0), filling(40, 0), filling(60, 1));

  expect(snapshots.map(verdicts)).toEqual([[], [], ['warning not-falling'], []]);
  expect(snapshots[3].queues[0].trend).toEqual({ change: 60, overMs: 60_000 });
});

test('what only one instance has found stays while the other answers, until the first has gone', () => {
  const a = { queue: { parked: 3, standby: 1 }, consumer: { failing } };
  const b = { instance: 'b', queue: { isPoisonQueueMissing: true } };

  const snapshots = shown(a, b, a, ...Array<Answer>(30).fill(b));

  for (const snapshot of snapshots.slice(0, 10)) {
    expect(verdicts(snapshot)).toEqual(['critical failing', 'critical parked']);
    expect(snapshot).toMatchObject({
      queues: [{ parked: 3, standby: 1 }],
      concerns: [{ instances: ['a'] }, {}],
    });
  }
  expect(snapshots.at(-1)).toMatchObject({ instances: ['b'], concerns: [] });
});

test('refused outbox messages say how long the oldest has waited, and stay one problem meanwhile', () => {
  const counts = {
    owner: 'shop',
    backlog: 1,
    stuck: 1,
    scheduled: 0,
    leader: 'a',
    adoptedBy: null,
    problem: null,
  };
  const [early, late] = [5000, 600_000].map(
    (oldestAgeMs) =>
      problemsOf({ queues: [], findings: [], alarms: [], outbox: [{ ...counts, oldestAgeMs }], now: 0 })[0]!,
  );

  expect(late).toMatchObject({ id: early!.id, details: [expect.stringContaining('has waited 10 min')] });
});

test('a queue without a consumer is not said to have a stopped service', () => {
  const [{ concerns }] = shown({ queue: stranded });

  expect(concerns[0].remedy).toMatch(/does not tell why.*circuit breaker.*limit/);
});
