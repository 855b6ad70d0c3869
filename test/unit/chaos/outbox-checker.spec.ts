import { expect, test } from 'vitest';
import { type Evidence, violations } from '../../../scripts/chaos/outbox/checker.js';
import { centsOf, INITIAL_CENTS, INITIAL_STOCK, purchaseOf } from '../../../scripts/chaos/outbox/workload.js';

const ledgerOf = (...numbers: number[]) => numbers.map((n) => ({ n, cents: centsOf(n) }));
const [CONFIRMED, COMPENSATED] = [5, 10];
const { sku, units, customer, cents } = purchaseOf(CONFIRMED);
const ENDINGS = [
  { id: CONFIRMED, outcome: 'confirmed' },
  { id: COMPENSATED, outcome: 'compensated' },
];
const TAKINGS = [
  { id: CONFIRMED, cents },
  { id: COMPENSATED, cents: 11 },
  { id: COMPENSATED, cents: -11 },
];

// On account 0, booking 3 committed first, and 1 and 2 then committed together.
const SOUND: Evidence = {
  bookings: [
    { n: 1, account: 0, position: 2 },
    { n: 2, account: 0, position: 2 },
    { n: 3, account: 0, position: 1 },
    { n: 4, account: 1, position: 1 },
  ],
  ledger: ledgerOf(1, 2, 3, 4),
  published: [3, 1, 2, 4],
  leftovers: [],
  checkouts: [{ id: CONFIRMED }, { id: COMPENSATED }],
  endings: ENDINGS,
  stock: [{ sku, units: INITIAL_STOCK - units }],
  wallets: [{ customer, cents: INITIAL_CENTS - cents }],
  takings: TAKINGS,
};

test.each<[string, Partial<Evidence>]>([
  ['each message once, in commit order', {}],
  ['accounts that overtake each other', { published: [4, 3, 1, 2] }],
  ['a late duplicate from a relay that woke up', { published: [3, 1, 2, 3, 4, 1] }],
])('a run passes with %s', (_, change) => {
  expect(violations({ ...SOUND, ...change })).toEqual([]);
});

test.each<[string, Partial<Evidence>]>([
  ['1 lost, such as 4', { ledger: ledgerOf(1, 2, 3) }],
  ['1 lost, such as 2', { published: [3, 1, 4] }],
  ['1 in the ledger more than once, such as 2', { ledger: ledgerOf(1, 2, 2, 3, 4) }],
  ['1 sent though rolled back, such as 8', { published: [3, 1, 2, 4, 8] }],
  ['1 sent though rolled back, such as 9', { ledger: ledgerOf(1, 2, 3, 4, 9) }],
  ['1 damaged, such as 4', { ledger: [...ledgerOf(1, 2, 3), { n: 4, cents: 0 }] }],
  ['1 published out of commit order, such as 3', { published: [1, 2, 3, 4] }],
  ['1 published out of commit order, such as 1', { published: [3, 2, 1, 2, 4] }],
  ['1 queues that still held messages, such as a.poison', { leftovers: ['a.poison', 'a.poison'] }],
  ['1 checkouts that never ended, such as 10', { endings: ENDINGS.slice(0, 1) }],
  [
    '1 checkouts that ended more than once, such as 5',
    { endings: [...ENDINGS, { id: 5, outcome: 'compensated' }] },
  ],
  ['1 checkouts that ran though rolled back, such as 10', { checkouts: [{ id: CONFIRMED }] }],
  ['1 checkouts that were charged wrongly, such as 10', { takings: TAKINGS.slice(0, 2) }],
  ['1 checkouts that were charged wrongly, such as 5', { takings: [...TAKINGS, TAKINGS[0]!] }],
  ['1 articles whose stock does not add up, such as 1', { stock: [{ sku, units: INITIAL_STOCK }] }],
  ['1 wallets that do not add up, such as 1', { wallets: [{ customer, cents: INITIAL_CENTS }] }],
])('a run fails with "%s"', (violation, change) => {
  expect(violations({ ...SOUND, ...change })).toEqual([violation]);
});
