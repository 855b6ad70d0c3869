import { expect, test } from 'vitest';
import { causeLines } from '../../../lib/operations/cli/poison-views.js';
import { Redactor } from '../../../lib/primitives/logging/redactor.js';
import { messageFilter } from '../../../lib/poison/operation.js';
import { PoisonTally } from '../../../lib/poison/parked-views.js';

const failedWith = (error: string): any => ({ reason: 'invalid', error, properties: {} });

test.each([
  [['cannot reach postgres://shop:hunter@db/shop']],
  [['the body is invalid:\n  to: required']],
  [['order 1 is invalid:\n  to: required', 'order 2 is invalid:\n  to: required']],
])('the row that list prints for %j chooses those messages as --error', (errors) => {
  const tally = new PoisonTally(new Redactor());
  for (const error of errors) tally.add(failedWith(error));
  const [heading, row] = causeLines(tally.largestFirst(), 0);
  const pasted = row!.slice(heading!.indexOf('ERROR'));

  const chosen = [...errors, 'timed out'].map(failedWith).filter(messageFilter({ error: pasted }));

  expect(errors).not.toContain(pasted);
  expect(chosen.map(({ error }) => error)).toEqual(errors);
});
