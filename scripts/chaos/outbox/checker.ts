import { violation } from '../rig/scenario.js';
import { type Booking, centsOf, INITIAL_CENTS, INITIAL_STOCK, purchaseOf } from './workload.js';

/** The business tables and the queues at the end of a run. The checker uses no code or table of the library. */
export interface Evidence {
  /** The committed bookings. `position` counts the commits on their account. */
  readonly bookings: readonly { n: number; account: number; position: number }[];
  readonly ledger: readonly Booking[];
  /** The bookings' numbers in the order in which the broker got them. */
  readonly published: readonly number[];
  /** For each message in another queue, that queue's name. */
  readonly leftovers: readonly string[];
  readonly checkouts: readonly { id: number }[];
  readonly endings: readonly { id: number; outcome: string }[];
  readonly stock: readonly { sku: number; units: number }[];
  readonly wallets: readonly { customer: number; cents: number }[];
  readonly takings: readonly { id: number; cents: number }[];
}

/** Sums `amount` over the rows that have the same key. */
function totals<Row>(
  rows: readonly Row[],
  key: (row: Row) => number,
  amount: (row: Row) => number = () => 1,
): Map<number, number> {
  const sums = new Map<number, number>();
  for (const row of rows) sums.set(key(row), (sums.get(key(row)) ?? 0) + amount(row));
  return sums;
}

/** Why the run failed; empty when it passed. */
export function violations(evidence: Evidence): string[] {
  return [
    ...ledgerViolations(evidence),
    ...violation('published out of commit order', outOfCommitOrder(evidence)),
    ...violation('queues that still held messages', [...new Set(evidence.leftovers)]),
    ...checkoutViolations(evidence),
  ];
}

function ledgerViolations({ bookings, ledger, published }: Evidence): string[] {
  const committed = new Set(bookings.map(({ n }) => n));
  const booked = totals(ledger, ({ n }) => n);
  const sent = new Set(published);
  return [
    ...violation(
      'lost',
      [...committed].filter((n) => !booked.has(n) || !sent.has(n)),
    ),
    ...violation(
      'in the ledger more than once',
      [...booked.keys()].filter((n) => booked.get(n)! > 1),
    ),
    ...violation(
      'sent though rolled back',
      [...new Set([...sent, ...booked.keys()])].filter((n) => !committed.has(n)),
    ),
    ...violation(
      'damaged',
      ledger.filter(({ n, cents }) => cents !== centsOf(n)).map(({ n }) => n),
    ),
  ];
}

/** The bookings whose first copy reached the broker after that of a later booking on the same account. */
function outOfCommitOrder({ bookings, published }: Evidence): number[] {
  // Within one transaction, the messages were added in the order of their numbers.
  const inCommitOrder = [...bookings].sort((a, b) => a.position - b.position || a.n - b.n);
  const ranks = new Map(inCommitOrder.map(({ n, account }, rank) => [n, { account, rank }]));
  const latest = new Map<number, number>();
  return [...new Set(published)].filter((n) => {
    const booking = ranks.get(n);
    if (!booking) return false;
    if (booking.rank < (latest.get(booking.account) ?? 0)) return true;
    latest.set(booking.account, booking.rank);
    return false;
  });
}

function checkoutViolations({ checkouts, endings, stock, wallets, takings }: Evidence): string[] {
  const started = new Set(checkouts.map(({ id }) => id));
  const ended = totals(endings, ({ id }) => id);
  const confirmed = new Set(endings.filter(({ outcome }) => outcome === 'confirmed').map(({ id }) => id));
  const purchases = [...confirmed].map(purchaseOf);
  const sold = totals(
    purchases,
    ({ sku }) => sku,
    ({ units }) => units,
  );
  const spent = totals(
    purchases,
    ({ customer }) => customer,
    ({ cents }) => cents,
  );
  const taken = totals(
    takings,
    ({ id }) => id,
    ({ cents }) => cents,
  );
  const isChargedRight = (id: number): boolean =>
    (taken.get(id) ?? 0) === (confirmed.has(id) ? purchaseOf(id).cents : 0);
  const wrongStock = stock.filter(({ sku, units }) => units + (sold.get(sku) ?? 0) !== INITIAL_STOCK);
  const wrongWallets = wallets.filter(
    ({ customer, cents }) => cents + (spent.get(customer) ?? 0) !== INITIAL_CENTS,
  );
  return [
    ...violation(
      'checkouts that never ended',
      [...started].filter((id) => !ended.has(id)),
    ),
    ...violation(
      'checkouts that ended more than once',
      [...ended.keys()].filter((id) => ended.get(id)! > 1),
    ),
    ...violation(
      'checkouts that ran though rolled back',
      [...ended.keys()].filter((id) => !started.has(id)),
    ),
    ...violation(
      'checkouts that were charged wrongly',
      [...new Set([...started, ...taken.keys()])].filter((id) => !isChargedRight(id)),
    ),
    ...violation(
      'articles whose stock does not add up',
      wrongStock.map(({ sku }) => sku),
    ),
    ...violation(
      'wallets that do not add up',
      wrongWallets.map(({ customer }) => customer),
    ),
  ];
}
