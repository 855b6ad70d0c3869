import { expect, test } from 'vitest';
import { isAllHandled, violations } from '../../../scripts/chaos/outbox/checker.js';
import type { Evidence, History } from '../../../scripts/chaos/outbox/evidence.js';
import {
  centsOf,
  INITIAL_CENTS,
  INITIAL_STOCK,
  purchaseOf,
  type StepName,
} from '../../../scripts/chaos/outbox/workload.js';

const ledgerOf = (...numbers: number[]) => numbers.map((n) => ({ n, cents: centsOf(n) }));
const [CONFIRMED, COMPENSATED] = [5, 10];
const { sku, units, customer, cents } = purchaseOf(CONFIRMED);
const stepsOf = (id: number, names: string) =>
  names.split(' ').map((name, position) => ({ id, name: name as StepName, position }));
const START = 'placed amended-1 amended-2';
const CONFIRMED_STEPS = stepsOf(CONFIRMED, `${START} stock-taken reserved charged paid`);
/** The steps of both checkouts, with these for the compensated one. */
const stepsWith = (names: string) => [...CONFIRMED_STEPS, ...stepsOf(COMPENSATED, names)];
const TAKINGS = [
  { id: CONFIRMED, cents },
  { id: COMPENSATED, cents: 11 },
  { id: COMPENSATED, cents: -11 },
];
const SAGA_POISON = 'books.saga.checkout.poison';
const NOTHING: History = { bookings: [], ledger: [], checkouts: [], steps: [], takings: [] };
const lost = (rows: Partial<History>) => ({ lostInFailover: { ...NOTHING, ...rows } });
const lostSteps = (names: string) => lost({ steps: stepsOf(COMPENSATED, names) });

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
  steps: stepsWith(`${START} stock-taken reserved charged unpaid stock-returned paid-late refunded`),
  lostInFailover: NOTHING,
  stock: [{ sku, units: INITIAL_STOCK - units }],
  wallets: [{ customer, cents: INITIAL_CENTS - cents }],
  takings: TAKINGS,
};

test.each<[string, Partial<Evidence>]>([
  ['each message once, in commit order', {}],
  ['accounts that overtake each other', { published: [4, 3, 1, 2] }],
  ['a late duplicate from a relay that woke up', { published: [3, 1, 2, 3, 4, 1] }],
  ['steps that are read in any order', { steps: [...SOUND.steps].reverse() }],
  ['amendments after the timeout', { steps: stepsWith('placed unpaid amended-1 reserved-late amended-2') }],
  [
    'a row of the ledger that a failover lost after its ack',
    { ledger: ledgerOf(1, 2, 3), ...lost({ ledger: ledgerOf(4) }) },
  ],
  [
    'a booking that was sent before a failover lost it',
    {
      published: [3, 1, 8, 2, 4],
      ledger: ledgerOf(1, 2, 3, 4, 8),
      ...lost({ bookings: [{ n: 8, account: 0, position: 3 }] }),
    },
  ],
  [
    'a checkout that stops at a step which a failover lost',
    {
      steps: stepsWith(`${START} stock-taken`),
      stock: [
        ...SOUND.stock,
        { sku: purchaseOf(COMPENSATED).sku, units: INITIAL_STOCK - purchaseOf(COMPENSATED).units },
      ],
      ...lostSteps('reserved'),
    },
  ],
  [
    'a checkout that ran though a failover lost its order',
    { checkouts: [{ id: CONFIRMED }], ...lost({ checkouts: [{ id: COMPENSATED }] }) },
  ],
  [
    'a lost amendment that came again behind the next',
    { steps: stepsWith('placed amended-2 amended-1 reserved declined'), ...lostSteps('amended-1') },
  ],
  [
    'a parked event of a saga that a failover lost',
    { steps: CONFIRMED_STEPS, leftovers: [{ queue: SAGA_POISON, id: COMPENSATED }], ...lostSteps('placed') },
  ],
  [
    'a lost start that came again only after its next event was parked',
    {
      steps: stepsWith(`${START} unpaid`),
      leftovers: [{ queue: SAGA_POISON, id: COMPENSATED }],
      ...lostSteps('placed'),
    },
  ],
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
  [
    '1 queues that still held messages, such as a.poison',
    { leftovers: [{ queue: 'a.poison' }, { queue: 'a.poison' }] },
  ],
  ['1 checkouts that never ended, such as 10', { steps: stepsWith(START) }],
  [
    '1 checkouts that ended more than once, such as 10',
    { steps: stepsWith(`${START} reserved declined unpaid`) },
  ],
  ...[
    'placed amended-2 amended-1 reserved declined',
    'amended-1 placed amended-2 reserved declined',
    'placed amended-1 reserved declined',
    `${START} amended-2 reserved declined`,
    `${START} declined reserved-late`,
    `${START} reserved reserved declined`,
  ].map((names): [string, Partial<Evidence>] => [
    '1 checkouts whose steps were out of order, such as 10',
    { steps: stepsWith(names) },
  ]),
  ['1 checkouts that ran though rolled back, such as 10', { checkouts: [{ id: CONFIRMED }] }],
  ['1 checkouts that were charged wrongly, such as 10', { takings: TAKINGS.slice(0, 2) }],
  ['1 checkouts that were charged wrongly, such as 5', { takings: [...TAKINGS, TAKINGS[0]!] }],
  ['1 articles whose stock does not add up, such as 1', { stock: [{ sku, units: INITIAL_STOCK }] }],
  ['1 wallets that do not add up, such as 1', { wallets: [{ customer, cents: INITIAL_CENTS }] }],
])('a run fails with "%s"', (violation, change) => {
  expect(violations({ ...SOUND, ...change })).toEqual([violation]);
});

test.each<[string, Partial<Evidence>]>([
  ['1 lost, such as 3', { ledger: ledgerOf(1, 2), ...lost({ ledger: ledgerOf(4) }) }],
  ['1 lost, such as 4', { published: [3, 1, 2], ...lost({ ledger: ledgerOf(4) }) }],
  [
    '1 in the ledger more than once, such as 4',
    { ledger: ledgerOf(1, 2, 3, 4, 4), ...lost({ ledger: ledgerOf(4) }) },
  ],
  ['1 sent though rolled back, such as 8', { published: [3, 1, 2, 4, 8], ...lost({ ledger: ledgerOf(8) }) }],
  [
    '1 checkouts that never ended, such as 10',
    { steps: stepsWith(`${START} reserved`), ...lostSteps('reserved') },
  ],
  [
    '1 checkouts that never ended, such as 10',
    { steps: stepsWith(START), ...lost({ steps: stepsOf(CONFIRMED, 'unpaid') }) },
  ],
  [
    '1 checkouts that ended more than once, such as 10',
    { steps: stepsWith(`${START} declined unpaid`), ...lostSteps('reserved') },
  ],
  [
    '1 checkouts that were charged more than once, such as 10',
    { steps: stepsWith(`${START} charged charged`), ...lostSteps('reserved') },
  ],
  [
    '1 checkouts whose steps were out of order, such as 10',
    { steps: stepsWith('placed amended-2 amended-1 reserved declined'), ...lostSteps('reserved') },
  ],
  [
    `1 queues that still held messages, such as ${SAGA_POISON}`,
    { leftovers: [{ queue: SAGA_POISON, id: COMPENSATED }], ...lostSteps('reserved') },
  ],
  [
    '1 queues that still held messages, such as chaos.money.poison',
    { leftovers: [{ queue: 'chaos.money.poison', id: COMPENSATED }], ...lostSteps('placed') },
  ],
])('a failover does not excuse "%s"', (violation, change) => {
  expect(violations({ ...SOUND, ...change })).toEqual([violation]);
});

test('the run waits for each booking and checkout, unless a failover lost its commit', () => {
  const [unbooked, unended] = [{ ledger: ledgerOf(1, 2, 3) }, { steps: stepsWith(START) }];

  expect([SOUND, unbooked, unended].map((change) => isAllHandled({ ...SOUND, ...change }))).toEqual([
    true,
    false,
    false,
  ]);
  expect(isAllHandled({ ...SOUND, ...unbooked, ...lost({ ledger: ledgerOf(4) }) })).toBe(true);
  expect(isAllHandled({ ...SOUND, ...unended, ...lostSteps('reserved') })).toBe(true);
});
