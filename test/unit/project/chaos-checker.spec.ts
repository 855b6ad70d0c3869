import { appendFileSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Checker, DEADLINE_SLACK_MS, type Found } from '../../../scripts/chaos/checker.js';
import { type Entry, JournalReader } from '../../../scripts/chaos/journal.js';
import { planFaults, PROFILES } from '../../../scripts/chaos/profiles.js';
import { Recovery } from '../../../scripts/chaos/recovery.js';
import { report, type Result, violations } from '../../../scripts/chaos/report.js';
import { answerTo, type Fate, type Kind } from '../../../scripts/chaos/workload.js';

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
const began = (n: number, at = 1, intact = true): Entry => ({ is: 'began', n, at, kind: 'job', intact });
const handled = (n: number): Entry => ({ is: 'handled', n });
const parked = (n: number): Found => ({ n, intact: true, isParked: true });
const queued = (n: number): Found => ({ n, intact: true, isParked: false });

function judge(...evidence: (Entry | Found)[]) {
  const checker = new Checker();
  for (const item of evidence) {
    if ('is' in item) checker.read(item);
    else checker.found(item);
  }
  return checker.findings();
}

const NOTHING_WRONG = { lost: [], phantom: [], hung: [], duplicated: [], parkedHealthy: [] };
const CONFIRMED = [sent(1), resolved(1)];

describe('the checker', () => {
  test.each<[string, (Entry | Found)[], object]>([
    ['a handled message is in order', [...CONFIRMED, began(1), handled(1)], { confirmed: 1, handled: 1 }],
    ['a worker may be read before the producer', [began(1), handled(1), ...CONFIRMED], { handled: 1 }],
    ['a parked message is in order', [sent(1, 'job', 'broken'), resolved(1), parked(1)], { parked: 1 }],
    ['a healthy message that was parked is named', [...CONFIRMED, parked(1)], { parkedHealthy: [1] }],
    ['a confirmed message that is nowhere is lost', CONFIRMED, { lost: [1] }],
    ['a message whose handler only began is lost', [...CONFIRMED, began(1)], { lost: [1] }],
    ['an event can be lost too', [sent(1, 'event'), resolved(1)], { lost: [1] }],
    ['a message that stays in its queue is hung', [...CONFIRMED, queued(1)], { hung: [1] }],
    ['two runs are a duplicate', [...CONFIRMED, handled(1), handled(1)], { duplicated: [1], handled: 1 }],
    [
      'handled and parked is a duplicate',
      [...CONFIRMED, handled(1), parked(1)],
      { duplicated: [1], parked: 0 },
    ],
    ['a refused message may be absent', [sent(1), failed(1, false)], { refused: 1 }],
    ['a refused message in a handler is a phantom', [sent(1), failed(1, false), began(1)], { phantom: [1] }],
    ['a refused message in a queue is a phantom', [sent(1), failed(1, false), queued(1)], { phantom: [1] }],
    ['a refused call that ran is a phantom', [sent(1, 'call'), failed(1, false), began(1)], { phantom: [1] }],
    ['a doubtful message may be absent', [sent(1), failed(1, true)], { unknown: 1 }],
    ['a doubtful message may appear', [sent(1), failed(1, true), handled(1)], { unknown: 1, handled: 0 }],
    ['a message that nobody sent is a phantom', [began(9)], { phantom: [9] }],
    ['a damaged body is a phantom', [...CONFIRMED, began(1, 1, false), handled(1)], { phantom: [1] }],
    ['a right answer is in order', [sent(1, 'call'), resolved(1, 1, answerTo(1))], { answered: 1 }],
    ["another call's answer is a phantom", [sent(1, 'call'), resolved(1, 1, answerTo(2))], { phantom: [1] }],
    ['a publish that never ended is hung', [sent(1), handled(1)], { hung: [1] }],
    ['a call that never ended is hung', [sent(1, 'call')], { hung: [1] }],
    ['an end within the slack is in order', [sent(1), resolved(1, 100 + DEADLINE_SLACK_MS), handled(1)], {}],
    ['a later end is hung', [sent(1), resolved(1, 101 + DEADLINE_SLACK_MS), handled(1)], { hung: [1] }],
  ])('%s', (_, evidence, expected) => {
    expect(judge(...evidence)).toMatchObject({ ...NOTHING_WRONG, ...expected });
  });
});

describe('the verdict', () => {
  const retained = (...mebibytes: number[]) => [
    { name: 'worker', peakRss: 0, retained: mebibytes.map((size) => ({ bytes: size * 2 ** 20, rss: 0 })) },
  ];
  const passing: Result = {
    findings: judge(...CONFIRMED, handled(1), handled(1)),
    hangs: [],
    crashes: [],
    killedByMessage: 0,
    connectionsLost: 0,
    timings: [{ kind: 'cut', consumingMs: 1001, everythingMs: 1001, laterPauseMs: 0 }],
    memory: retained(30, 31),
    messagesPerRound: 1,
    seconds: 1,
  };

  test('duplicates and a missed target are shown, and pass', () => {
    expect(violations(passing)).toEqual([]);
    expect(report(passing)).toMatch(/duplicated +1\n[^]*brief cut: MISSED[^]*PASSED$/);
  });

  test.each<[string, Partial<Result>]>([
    ['1 lost', { findings: judge(...CONFIRMED) }],
    ['1 phantom', { findings: judge(began(1)) }],
    ['1 hung', { findings: judge(sent(1)) }],
    ['did not end', { hangs: ['did not end'] }],
    ['ended with code 1', { crashes: ['ended with code 1'] }],
    ['worker grew by 5.0 MiB', { memory: retained(30, 35) }],
  ])('"%s" fails the run', (line, change) => {
    expect(violations({ ...passing, ...change })).toEqual([expect.stringContaining(line)]);
  });
});

test('a worker has recovered only when it begins a message that it cannot have prefetched', () => {
  const checker = new Checker();
  for (const entry of [sent(1), sent(2), sent(3), sent(4, 'job', 'fine', 1010)]) checker.read(entry);
  const recovery = new Recovery(1000, ['a', 'b'], 2, checker);

  recovery.read('a', began(4, 1020));
  for (const entry of [began(3, 999), began(1, 1001), began(2, 1002), began(2, 1003)])
    recovery.read('b', entry);
  expect(recovery.consumingMs).toBeUndefined();

  recovery.read('b', began(3, 1300));
  expect(recovery.consumingMs).toBe(300);
  expect(recovery.everythingMs).toBeUndefined();

  recovery.read('a', began(5, 9020));
  expect(recovery).toMatchObject({ consumingMs: 300, laterPauseMs: 8000 });
});

test('a journal line that is half written waits for its end', () => {
  const folder = mkdtempSync(join(tmpdir(), 'warren-journal-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const file = join(folder, 'journal');
  const reader = new JournalReader(file);
  onTestFinished(() => reader.close());

  appendFileSync(file, '{"is":"handled","n":1}\n{"is":"hand');
  expect([...reader.news()]).toEqual([handled(1)]);
  appendFileSync(file, 'led","n":2}\n');
  expect([...reader.news()]).toEqual([handled(2)]);
});

test('a seed repeats its faults, and another seed gives others', () => {
  const plan = (seed: number) => planFaults(PROFILES.full.faults, seed, 1);

  expect(plan(1).length).toBeGreaterThanOrEqual(50);
  expect(plan(1)).toEqual(plan(1));
  expect(plan(1).map(({ kind }) => kind)).not.toEqual(plan(2).map(({ kind }) => kind));
});
