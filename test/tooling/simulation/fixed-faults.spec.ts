import { readFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { hunt } from '../../../scripts/simulation/command/hunt.js';
import { FIXED_FAULTS, putBack } from '../../../scripts/simulation/fixed-faults.js';

const read = (path: string) => readFileSync(new URL(`../../../${path}`, import.meta.url), 'utf8');

test.for(FIXED_FAULTS)('$name still applies to lib', (fault) => {
  const source = read(`lib/${fault.file}`);

  expect(putBack(fault, source)).not.toBe(source);
});

test('a fault that matches no place, or two, is refused by its name', () => {
  const fault = FIXED_FAULTS[0]!;

  expect(() => putBack(fault, '')).toThrow(`"${fault.name}" cannot be put back`);
  expect(() => putBack(fault, fault.fixed.repeat(2))).toThrow('2 times');
});

test('a hunt finds a fault that is put back, and says so when it finds none', async ({ onTestFinished }) => {
  const log = vi.spyOn(console, 'log').mockReturnValue();
  onTestFinished(() => log.mockRestore());
  const fault = FIXED_FAULTS.find(({ name }) => name === 'up-in-shutdown')!;
  const order = { seeds: [1, 2, 3], only: ['jobs'], wantsTrace: false };

  expect(await hunt(fault, order)).toBe(true);
  expect(await hunt({ ...fault, faulty: fault.fixed }, order)).toBe(false);

  const printed = log.mock.calls.join('\n');
  expect(printed).toMatch(/--seed \d --only jobs --fault up-in-shutdown/);
  expect(printed).toContain('NOT FOUND. No seed broke "health tells the truth". Seeds run: 3');
});
