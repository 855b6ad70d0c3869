import { describe, expect, test } from 'vitest';
import { Checker } from '../../../scripts/chaos/messaging/checker.js';
import { DEADLINE_SLACK_MS } from '../../../scripts/chaos/messaging/findings.js';
import type { Entry, Found } from '../../../scripts/chaos/messaging/protocol.js';
import { Recovery } from '../../../scripts/chaos/messaging/recovery.js';
import { report, type Result } from '../../../scripts/chaos/messaging/report.js';
import { answerTo, type Fate, type Kind } from '../../../scripts/chaos/messaging/workload.js';
import { printed } from '../../../scripts/chaos/rig/markdown.js';

type Evidence = Entry | Found;

const sent = (n: number, kind: Kind = 'job', fate: Fate = 'fine', at = 0): Entry => ({
  is: 'sent',
  n,
  at,
  kind,
  fate,
  timeoutMs: 100,
});
const resolved = (n: number, at = 1, answer?: number): Entry => ({ is: 'resolved', n, at, answer });
const failed = (n: number, maybeDelivered: boolean): Entry => ({
  is: 'failed',
  n,
  at: 1,
  code: 'TIMEOUT',
  maybeDelivered,
});
const began = (n: number, at = 1, kind: Kind = 'job', more = {}): Entry => ({
  is: 'began',
  n,
  at,
  kind,
  intact: true,
  ...more,
});
const handled = (n: number): Entry => ({ is: 'handled', n });
const parked = (n: number, poisonReason = 'handler'): Found => ({
  n,
  intact: true,
  place: 'parked',
  poisonReason,
});
const deadLettered = (n: number): Found => ({ n, intact: true, place: 'dead-lettered' });
const queued = (n: number): Found => ({ n, intact: true, place: 'queued' });
const times = <T>(count: number, make: (index: number) => T) =>
  Array.from({ length: count }, (_, index) => make(index));
const confirmed = (n: number, kind?: Kind, fate?: Fate) => [sent(n, kind, fate), resolved(n)];
const health = (seconds: number, isUp: (second: number) => boolean = () => true) =>
  times<Entry>(seconds, (second) => ({ is: 'health', at: second * 1000, isUp: isUp(second) }));
const exported = (at: number, ...numbers: number[]): Entry => ({
  is: 'exported',
  at,
  kind: 'priority',
  numbers,
});

const CONFIRMED = confirmed(1);
const DISCONNECTED: Entry = { is: 'notice', at: 0.5, type: 'disconnected' };
// Messages 1 and 18 have the same key, and 2 has another.
const ranInOrder = (...numbers: number[]) =>
  numbers.flatMap((n, at) => [began(n, 10 + at, 'ordered'), handled(n)]);
const SAME_KEY = [...confirmed(1, 'ordered'), ...confirmed(18, 'ordered')];
const PARKED_AT_5: Evidence[] = [...confirmed(1, 'priority', 'refused'), { is: 'parked', n: 1, at: 5 }];

function reportOn(evidence: Evidence[], change: Partial<Result> = {}) {
  const checker = new Checker();
  for (const item of evidence) {
    if ('is' in item) checker.read(item, 'producer');
    else checker.found(item);
  }
  const counts = {
    workerDeaths: 3,
    connectionsLost: 0,
    exported: 0,
    replayed: 0,
    messagesPerRound: 1,
    seconds: 1,
  };
  const findings = checker.findings(counts.workerDeaths);
  return report({ ...counts, findings, problems: [], timings: [], memory: [], ...change });
}

describe('a run passes with', () => {
  test.each<[string, Evidence[]]>([
    ['a handled message', [...CONFIRMED, began(1), handled(1)]],
    ['a worker that is read before the producer', [began(1), handled(1), ...CONFIRMED]],
    ['a broken message that is parked', [...confirmed(1, 'job', 'broken'), parked(1)]],
    ['a rejected message that is dead-lettered', [...confirmed(1, 'payment', 'rejected'), deadLettered(1)]],
    ['a rejected message that is parked', [...confirmed(1, 'payment', 'rejected-later'), parked(1)]],
    ['one healthy message blamed for three deaths', [...CONFIRMED, parked(1, 'crash-loop')]],
    ['a duplicate', [...CONFIRMED, handled(1), handled(1)]],
    ['a refused message that is absent', [sent(1), failed(1, false)]],
    ['a doubtful message that is absent', [sent(1), failed(1, true)]],
    ['a doubtful message that appears', [sent(1), failed(1, true), handled(1)]],
    ['a right answer', [sent(1, 'call'), resolved(1, 1, answerTo(1))]],
    ['an end within the slack', [sent(1), resolved(1, 100 + DEADLINE_SLACK_MS), handled(1)]],
    ['a key in order, and then a duplicate', [...SAME_KEY, ...ranInOrder(1, 18, 1)]],
    [
      'two keys that overtake each other',
      [...confirmed(1, 'ordered'), ...confirmed(2, 'ordered'), ...ranInOrder(2, 1)],
    ],
    [
      'a message that was overtaken when it was sent again',
      [
        sent(1, 'ordered'),
        sent(18, 'ordered'),
        DISCONNECTED,
        resolved(1),
        resolved(18),
        ...ranInOrder(18, 1),
      ],
    ],
    [
      'an overtaken message whose publish failed',
      [sent(1, 'ordered'), failed(1, true), ...confirmed(18, 'ordered'), ...ranInOrder(18, 1)],
    ],
    [
      'a copy at the back of an ordered queue',
      [...SAME_KEY, ...ranInOrder(18), began(1, 20, 'ordered', { isCopy: true }), handled(1)],
    ],
    [
      'a stall that health reported',
      [...CONFIRMED, ...health(60, (second) => second < 30), began(1, 60_000), handled(1)],
    ],
    [
      'a long wait behind other messages',
      [
        ...CONFIRMED,
        ...confirmed(2),
        ...health(60),
        began(2, 30_000),
        began(1, 60_000),
        handled(1),
        handled(2),
      ],
    ],
    ['a long time with nothing to do', [...CONFIRMED, began(1), handled(1), ...health(60)]],
    ['an export of all that was parked', [...PARKED_AT_5, exported(6, 1), parked(1)]],
    ['an export that began before the parking', [...PARKED_AT_5, exported(4), parked(1)]],
    [
      'an export after a replay',
      [...PARKED_AT_5, { is: 'replayed', at: 6, count: 1 }, exported(7), parked(1)],
    ],
  ])('%s', (_, evidence) => {
    expect(reportOn(evidence).violations).toEqual([]);
  });
});

describe('a run fails with', () => {
  test.each<[string, Evidence[], string]>([
    ['a confirmed message that is nowhere', CONFIRMED, '1 lost'],
    ['a message whose handler only began', [...CONFIRMED, began(1)], '1 lost'],
    [
      'a rejected message that is nowhere',
      [...confirmed(1, 'payment', 'rejected'), began(1, 1, 'payment')],
      '1 lost',
    ],
    ['a message that stays in its queue', [...CONFIRMED, queued(1)], '1 left in a queue'],
    ['a handled message that is still queued', [...CONFIRMED, handled(1), queued(1)], '1 left in a queue'],
    [
      'every healthy message parked',
      times(9, (n) => [...confirmed(n), parked(n)]).flat(),
      '9 given up though healthy',
    ],
    [
      'a healthy message that is handled and parked',
      [...CONFIRMED, handled(1), parked(1)],
      '1 given up though healthy',
    ],
    ['a healthy message that is dead-lettered', [...CONFIRMED, deadLettered(1)], '1 given up though healthy'],
    [
      'more crash loops than deaths explain',
      times(2, (n) => [...confirmed(n), parked(n, 'crash-loop')]).flat(),
      '2 given up though healthy',
    ],
    [
      'a job that only the wrong handler ran',
      [...CONFIRMED, began(1, 1, 'event'), handled(1)],
      '1 run by the wrong handler',
    ],
    [
      'a job that the wrong handler ran too',
      [...CONFIRMED, began(1), began(1, 2, 'event'), handled(1)],
      '1 run by the wrong handler',
    ],
    [
      'a message handled 10,000 times',
      [...CONFIRMED, ...times(10_000, () => handled(1))],
      '1 repeated without bound',
    ],
    [
      'a message begun 10,000 times',
      [...CONFIRMED, ...times(10_000, () => began(1)), handled(1)],
      '1 repeated without bound',
    ],
    ["a key's first deliveries out of order", [...SAME_KEY, ...ranInOrder(18, 1, 18)], '1 out of order'],
    [
      'a resent message overtaken by one that was sent after its confirm',
      [
        sent(1, 'ordered'),
        DISCONNECTED,
        resolved(1),
        sent(18, 'ordered', 'fine', 2),
        resolved(18, 3),
        ...ranInOrder(18, 1),
      ],
      '1 out of order',
    ],
    [
      'health that says up through a stall',
      [...CONFIRMED, ...health(60), began(1, 60_000), handled(1)],
      '1 stalled with health up',
    ],
    [
      'a stall of one queue while another moves',
      [
        ...confirmed(1, 'bounded'),
        ...confirmed(2),
        ...health(60),
        began(2, 30_000),
        handled(2),
        began(1, 60_000, 'bounded'),
        handled(1),
      ],
      '1 stalled with health up, such as bounded',
    ],
    [
      'a parked message that an export lacks',
      [...PARKED_AT_5, exported(6), parked(1)],
      '1 missing from an export',
    ],
    ['a stream that outlives its caller', [{ is: 'outlived', n: 1 }], '1 served after the caller left'],
    ['a refused message in a handler', [sent(1), failed(1, false), began(1)], '1 phantom'],
    [
      'a refused message in a poison queue',
      [sent(1, 'job', 'broken'), failed(1, false), parked(1)],
      '1 phantom',
    ],
    ['a refused call that ran', [sent(1, 'call'), failed(1, false), began(1, 1, 'call')], '1 phantom'],
    ['a message that nobody sent', [began(9)], '1 phantom'],
    ['a damaged body', [...CONFIRMED, began(1, 1, 'job', { intact: false }), handled(1)], '1 phantom'],
    ["another call's answer", [sent(1, 'call'), resolved(1, 1, answerTo(2))], '1 phantom'],
    ['a publish that never ended', [sent(1), handled(1)], '1 hung'],
    ['a call that never ended', [sent(1, 'call')], '1 hung'],
    ['an end after the slack', [sent(1), resolved(1, 101 + DEADLINE_SLACK_MS), handled(1)], '1 hung'],
  ])('%s', (_, evidence, violation) => {
    expect(reportOn(evidence).violations).toEqual([expect.stringContaining(violation)]);
  });

  test('a crash', () => {
    expect(printed(reportOn([], { problems: ['worker ended with code 1'] }))).toMatch(
      /FAILED: worker ended with code 1$/,
    );
  });

  test('memory that grows', () => {
    const growing = (...sizes: number[]) => ({
      memory: [
        { name: 'worker', peakRss: 0, retained: sizes.map((size) => ({ bytes: size * 2 ** 20, rss: 0 })) },
      ],
    });

    expect(reportOn([], growing(30, 31)).violations).toEqual([]);
    expect(reportOn([], growing(30, 35)).violations).toEqual(['worker grew by 5.0 MiB']);
  });
});

test('the report counts what was confirmed, duplicated and answered', () => {
  const evidence = [
    ...CONFIRMED,
    handled(1),
    handled(1),
    sent(2),
    failed(2, true),
    sent(3, 'call'),
    resolved(3, 1, answerTo(3)),
  ];

  expect(reportOn(evidence).summary).toMatchObject({
    Confirmed: 1,
    Duplicated: 1,
    'Calls answered': 1,
    Lost: 0,
  });
  expect(printed(reportOn(evidence))).toMatch(/\| Published +\| +2 \|[^]*PASSED$/);
});

test('a worker has recovered only when it begins a message that it cannot have prefetched', () => {
  const checker = new Checker();
  for (const entry of [sent(1), sent(2), sent(3), sent(4, 'job', 'fine', 1010)]) checker.read(entry);
  const recovery = new Recovery(1000, { workers: ['a', 'b'], kinds: ['job', 'batch'], prefetch: 2, checker });

  recovery.read(began(4, 1020), 'a');
  for (const entry of [began(3, 999), began(1, 1001), began(2, 1002), began(2, 1003)])
    recovery.read(entry, 'b');
  expect(recovery.consumingMs).toBeUndefined();

  recovery.read(began(3, 1300), 'b');
  expect(recovery.consumingMs).toBe(300);
  expect(recovery.everythingMs).toBeUndefined();
  expect(recovery.missing).toEqual(['producer job', "any worker's batch"]);
});
