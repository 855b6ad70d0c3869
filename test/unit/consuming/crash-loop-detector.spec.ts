import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Delivery, type DeliveryChannel } from '../../../lib/consuming/channel/delivery.js';
import { CrashLoopDetector, type SuspectActions } from '../../../lib/consuming/stages/crash-screen.js';
import { Clock } from '../../../lib/primitives/clock.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

function delivery(messageId: string, count: number, isMarked = false, awaitAcks = async () => {}) {
  const mark = isMarked && { 'X-Original-Queue': 'jobs', 'X-Crash-Suspect': true };
  const properties = { messageId, headers: { 'x-delivery-count': count, ...mark } };
  const message = { exchange: '', routingKey: 'jobs', body: Buffer.alloc(0), properties };
  const channel = { gone: new AbortController().signal, awaitAcks } as DeliveryChannel;
  return new Delivery({ ...message, deliveryTag: 1, redelivered: count > 0 }, channel, 'jobs', '');
}

/** Gives what the detector does with these deliveries, while no handler ends. */
async function screen(
  deliveries: Delivery[],
  detector = new CrashLoopDetector(new Clock()),
  copiesFail = false,
) {
  const steps: string[] = [];
  const note = (step: string, { message }: Delivery) =>
    void steps.push(`${step} ${message.properties.messageId}`);
  const actions: SuspectActions = {
    suspectAt: 5,
    plan: { keepsOrder: false },
    crashTally: undefined,
    settlement: {
      replace: async (one, isSuspect) => {
        note(isSuspect ? 'mark' : 'copy', one);
        if (!copiesFail) one.finish();
      },
    },
    proceed: (one) => (one.isHeld ? note('run', one) : undefined),
    park: (one) => note('park', one),
  };
  for (const one of deliveries) if (!detector.admit(one, actions)) note('pass', one);
  await vi.runAllTimersAsync();
  return steps;
}

test.each<[string, Parameters<typeof delivery>[], string[]]>([
  [
    'a high count only makes a suspect',
    [
      ['a', 4],
      ['b', 5],
    ],
    ['pass a', 'mark b'],
  ],
  [
    'suspects run one at a time',
    [
      ['a', 0, true],
      ['b', 0, true],
    ],
    ['run a'],
  ],
  [
    'the others start again before the leader runs',
    [
      ['a', 1, true],
      ['b', 2, true],
    ],
    ['mark a', 'run b'],
  ],
  [
    'a lone leader is parked at three',
    [
      ['a', 3, true],
      ['b', 1, true],
    ],
    ['mark b', 'park a'],
  ],
  [
    'a tie parks nobody',
    [
      ['a', 3, true],
      ['b', 3, true],
    ],
    ['mark a', 'mark b'],
  ],
  [
    'nor does a leader beside a likelier cause',
    [
      ['a', 3, true],
      ['b', 5],
    ],
    ['mark b', 'mark a'],
  ],
])('%s', async (_, deliveries, steps) => {
  expect(await screen(deliveries.map((given) => delivery(...given)))).toEqual(steps);
});

test('a count that this process saw come about is no suspicion, but is kept from the delivery limit', async () => {
  const detector = new CrashLoopDetector(new Clock());
  for (const id of ['a', 'b']) detector.noteReturned(delivery(id, 1));

  expect(await screen([delivery('a', 6), delivery('b', 10)], detector)).toEqual(['pass a', 'copy b']);
});

test('a message that is blamed twice for a lost channel becomes a suspect', async () => {
  const detector = new CrashLoopDetector(new Clock());
  for (const id of ['a', 'b', 'b']) detector.blame(delivery(id, 0), 'it blocked');

  expect(await screen([delivery('a', 1), delivery('b', 2)], detector)).toEqual(['pass a', 'mark b']);
});

test('duplicates of a blamed message do not shield each other', async () => {
  const detector = new CrashLoopDetector(new Clock());
  const rounds: string[][] = [];
  for (let round = 0; round < 3; round++) {
    const twins = [delivery('a', 1, true), delivery('a', 1, true)];
    detector.blame(twins[0]!, 'it blocked');
    rounds.push(await screen(twins, detector));
    twins[0]!.finish();
    await vi.runAllTimersAsync();
  }

  expect(rounds).toEqual([
    ['mark a', 'run a'],
    ['mark a', 'run a'],
    ['mark a', 'park a'],
  ]);
});

test('a message whose copy fails is handled', async () => {
  expect(await screen([delivery('a', 5)], undefined, true)).toEqual(['mark a', 'run a']);
});

test('the leader runs only when the broker has read the ack of a rival, whichever channel that is on', async () => {
  let read!: () => void;
  const rival = delivery('a', 1, true, () => new Promise((resolve) => (read = resolve)));

  const steps = await screen([rival, delivery('b', 2, true)]);
  expect(steps).toEqual(['mark a']);

  read();
  await vi.runAllTimersAsync();
  expect(steps).toEqual(['mark a', 'run b']);
});
