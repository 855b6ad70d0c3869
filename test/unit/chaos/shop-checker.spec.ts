import { expect, test } from 'vitest';
import { emptyEvidence, type OrderEvidence, violations } from '../../../scripts/chaos/shop/checker.js';
import { HAY_CENTS } from '../../../scripts/chaos/shop/workload.js';

const STORED = { wasAccepted: true, isStored: true };
const PAID: OrderEvidence = {
  ...emptyEvidence(1),
  ...STORED,
  payments: [HAY_CENTS],
  reservations: 1,
  events: new Set(['order.placed', 'order.confirmed']),
  wasMailed: true,
};
const DECLINED: OrderEvidence = { ...emptyEvidence(3), ...STORED, events: new Set(['order.cancelled']) };
const WRONG = 'ended wrongly or never';

test('a run passes with a paid order, a declined one, and one that failed before it was stored', () => {
  expect(violations([PAID, DECLINED, emptyEvidence(2)])).toEqual([]);
});

test.each<[string, OrderEvidence]>([
  [WRONG, { ...PAID, payments: [] }],
  [WRONG, { ...PAID, payments: [HAY_CENTS, -HAY_CENTS] }],
  [WRONG, { ...PAID, reservations: 2 }],
  [WRONG, { ...PAID, wasMailed: false }],
  [WRONG, { ...PAID, events: new Set(['order.confirmed', 'order.cancelled']) }],
  [WRONG, { ...DECLINED, reservations: 1 }],
  [WRONG, { ...DECLINED, events: new Set() }],
  ['were accepted and are gone', { ...emptyEvidence(1), wasAccepted: true }],
  ['ran though never stored', { ...PAID, wasAccepted: false, isStored: false }],
  ['parked or left', { ...PAID, leftIn: ['shop.charges.poison'] }],
])('a run fails with "%s", unless the failover lost that order whole', (finding, order) => {
  expect(violations([order])).toEqual([expect.stringContaining(finding)]);
  expect(violations([{ ...order, lostACommit: true, isStored: false }])).toEqual([]);
});

test('a lost commit excuses neither a surviving order nor a second charge', () => {
  expect(violations([{ ...PAID, payments: [], lostACommit: true }])).toEqual([
    expect.stringContaining(WRONG),
  ]);
  expect(
    violations([{ ...PAID, payments: [HAY_CENTS, HAY_CENTS], lostACommit: true, isStored: false }]),
  ).toEqual(['1 orders that were charged more than once, such as 1']);
});
