import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { AckLedger } from '../../../lib/consuming/channel/acks.js';
import { Clock } from '../../../lib/primitives/clock.js';

beforeEach(() => void vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] }));
afterEach(() => void vi.useRealTimers());

const tick = () => new Promise((resolve) => process.nextTick(resolve));

/** Keeps deliveries as a broker does, and objects to what would close a real channel. */
class Broker {
  readonly outstanding = new Set<number>();
  readonly acked: number[] = [];
  frames = 0;

  ack(tag: number, multiple: boolean) {
    expect(this.outstanding).toContain(tag);
    const covered = multiple ? [...this.outstanding].filter((other) => other <= tag) : [tag];
    for (const each of covered) this.outstanding.delete(each);
    this.acked.push(...covered);
    this.frames++;
  }

  reject(tag: number) {
    expect(this.outstanding.delete(tag)).toBe(true);
  }
}

const steps = fc.array(
  fc.tuple(
    fc.constantFrom('deliver', 'deliver', 'deliver', 'ack', 'ack', 'reject', 'tick', 'wait'),
    fc.nat(),
  ),
  { maxLength: 200, size: 'max' },
);

function play(check: (broker: Broker, done: ReadonlySet<number>, hasWaited: boolean) => void) {
  const property = fc.asyncProperty(steps, fc.integer({ min: 1, max: 100 }), async (script, prefetch) => {
    const broker = new Broker();
    const ledger = new AckLedger<number>(broker, prefetch, new Clock());
    const [decided, done] = [new Set<number>(), new Set<number>()];
    let delivered = 0;
    for (const [step, pick] of script) {
      // Any earlier tag may be picked, so some verdicts come twice.
      const tag = (pick % Math.max(delivered, 1)) + 1;
      if (step === 'deliver') {
        broker.outstanding.add(++delivered);
        ledger.track(delivered, delivered);
      } else if (step === 'tick') await tick();
      else if (step === 'wait') await tick().then(() => vi.advanceTimersByTime(4));
      else if (delivered > 0) {
        if (step === 'ack' && !decided.has(tag)) done.add(tag);
        decided.add(tag);
        if (step === 'ack') ledger.ack(tag);
        else ledger.reject(tag, true);
      }
      check(broker, done, step === 'wait');
    }
    ledger.clear();
  });
  return fc.assert(property, { seed: 1, numRuns: 300 });
}

test('a coalesced ack never covers a delivery that is unsettled', async () => {
  await play((broker, done) => expect(broker.acked.filter((tag) => !done.has(tag))).toEqual([]));
});

test('a slow message does not hold back the acks of later ones', async () => {
  await play((broker, done, hasWaited) => hasWaited && expect(new Set(broker.acked)).toEqual(done));
});

test('a full prefetch is acked in one frame, within the tick', async () => {
  const broker = new Broker();
  const ledger = new AckLedger<number>(broker, 100, new Clock());
  for (let tag = 1; tag <= 100; tag++) ledger.track(tag, (broker.outstanding.add(tag), tag));

  for (let tag = 100; tag >= 1; tag--) ledger.ack(tag);
  await tick();

  expect([broker.frames, broker.acked.length]).toEqual([1, 100]);
});

test('with a reserve of work, acks wait for each other, and without one they leave at once', async () => {
  const broker = new Broker();
  let hasReserve = true;
  const ledger = new AckLedger<number>(broker, 20, new Clock(), () => hasReserve);
  for (let tag = 1; tag <= 20; tag++) ledger.track(tag, (broker.outstanding.add(tag), tag));
  const ackAlone = (tag: number) => (ledger.ack(tag), tick());

  await ackAlone(1);
  await ackAlone(2);
  expect(broker.acked).toEqual([]);
  vi.advanceTimersByTime(4);
  expect(broker).toMatchObject({ acked: [1, 2], frames: 1 });

  for (const tag of [3, 4, 5]) await ackAlone(tag);
  hasReserve = false;
  await ackAlone(6);
  expect(broker).toMatchObject({ acked: [1, 2, 3, 4, 5, 6], frames: 2 });
});
