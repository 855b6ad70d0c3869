import fc from 'fast-check';
import { expect, test } from 'vitest';
import { SequenceMap } from '../../../lib/primitives/message-maps.js';

const steps = fc.array(
  fc.tuple(
    fc.constantFrom('set', 'set', 'burst', 'stream', 'gap', 'take', 'take', 'take', 'clear'),
    fc.nat(),
  ),
  { maxLength: 150, size: 'max' },
);

test('it holds what a Map would, with stragglers, gaps and keys beyond 32 bits', () => {
  const property = fc.property(steps, fc.constantFrom(0, 2 ** 31 - 50, 2 ** 32 - 50), (script, start) => {
    const [map, model] = [new SequenceMap<string>(), new Map<number, string>()];
    let last = start;
    const set = () => {
      map.set(++last, `value ${last}`);
      model.set(last, `value ${last}`);
    };
    const take = (key: number) => {
      expect(map.take(key)).toBe(model.get(key));
      model.delete(key);
    };
    for (const [step, pick] of script) {
      if (step === 'set') set();
      else if (step === 'burst') for (let left = pick % 40; left > 0; left--) set();
      else if (step === 'stream') for (let left = pick % 40; left > 0; left--) take((set(), last));
      else if (step === 'gap') last += pick % 100;
      else if (step === 'take') take([...model.keys(), start, last + 1][pick % (model.size + 2)]!);
      else if (pick % 5 === 0) for (const each of [map, model]) each.clear();

      const probe = start + (pick % (last - start + 3));
      expect([map.size, map.firstKey, map.get(probe)]).toEqual([
        model.size,
        [...model.keys()][0],
        model.get(probe),
      ]);
    }
    expect(map.values()).toEqual([...model.values()]);
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});

test('one entry that stays does not make the ring grow', () => {
  const map = new SequenceMap<string>();
  map.set(1, 'slow');

  for (let key = 2; key < 100_000; key++) {
    map.set(key, 'quick');
    map.take(key);
  }

  expect([map.firstKey, map.values()]).toEqual([1, ['slow']]);
  expect(map['ring'].length).toBeLessThanOrEqual(16);
});
