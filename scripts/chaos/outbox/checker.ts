import { violation } from '../rig/scenario.js';
import { checkoutViolations, stories, unendedCheckouts } from './checkout-checker.js';
import type { Evidence, Tables } from './evidence.js';
import { centsOf } from './workload.js';

/** Why the run failed; empty when it passed. */
export function violations(evidence: Evidence): string[] {
  return [
    ...ledgerViolations(evidence),
    ...violation('published out of commit order', outOfCommitOrder(evidence)),
    ...violation('queues that still held messages', unexplainedLeftovers(evidence)),
    ...checkoutViolations(evidence),
  ];
}

/** Whether the workers have done all that they still can. */
export function isAllHandled(tables: Tables): boolean {
  return missingFromLedger(tables).length === 0 && unendedCheckouts(stories(tables)).length === 0;
}

const numbersOf = (rows: readonly { n: number }[]): Set<number> => new Set(rows.map(({ n }) => n));

/** A booking whose row in the ledger was lost in a failover may have been acked, and then nothing brings it back. */
function missingFromLedger({ bookings, ledger, lostInFailover }: Tables): number[] {
  const everBooked = numbersOf([...ledger, ...lostInFailover.ledger]);
  return bookings.map(({ n }) => n).filter((n) => !everBooked.has(n));
}

function ledgerViolations(evidence: Evidence): string[] {
  const { bookings, ledger, published, lostInFailover } = evidence;
  const everCommitted = numbersOf([...bookings, ...lostInFailover.bookings]);
  const sent = new Set(published);
  const unsent = [...numbersOf(bookings)].filter((n) => !sent.has(n));
  const booked = ledger.map(({ n }) => n).sort((a, b) => a - b);
  return [
    ...violation('lost', [...new Set([...missingFromLedger(evidence), ...unsent])]),
    ...violation('in the ledger more than once', [
      ...new Set(booked.filter((n, at) => n === booked[at - 1])),
    ]),
    ...violation(
      'sent though rolled back',
      [...new Set([...sent, ...booked])].filter((n) => !everCommitted.has(n)),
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

/** An event is rightly parked when a failover took the saga that it was for. */
function unexplainedLeftovers({ leftovers, lostInFailover }: Evidence): string[] {
  const lostStarts = lostInFailover.steps.filter(({ name }) => name === 'placed');
  const lostSagas = new Set<number | undefined>(
    [...lostStarts, ...lostInFailover.checkouts].map(({ id }) => id),
  );
  const unexplained = leftovers.filter(
    ({ queue, id }) => !(queue.endsWith('.saga.checkout.poison') && lostSagas.has(id)),
  );
  return [...new Set(unexplained.map(({ queue }) => queue))];
}
