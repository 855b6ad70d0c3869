import type { Report, Table } from '../rig/scenario.js';
import { violations } from './checker.js';
import { isBroken, stories } from './checkout-checker.js';
import type { Evidence } from './evidence.js';
import { LEASE_MS, type StepName } from './workload.js';

export interface Timing {
  readonly kind: string;
  readonly recoveryMs: number;
}

export interface Result {
  readonly evidence: Evidence;
  readonly transactions: Readonly<Record<'committed' | 'rolled-back' | 'unknown', number>>;
  readonly takeoversMs: readonly number[];
  readonly timings: readonly Timing[];
  readonly problems: readonly string[];
  readonly seconds: number;
}

/** Times depend on the machine, so they are shown and never fail a run. */
export function report(result: Result): Report {
  const { evidence, takeoversMs, timings, seconds } = result;
  return {
    summary: {
      Faults: timings.length,
      Seconds: seconds,
      Committed: evidence.bookings.length,
      'In the ledger': evidence.ledger.length,
      Checkouts: evidence.checkouts.length,
      'Slowest takeover, ms': takeoversMs.length > 0 ? Math.max(...takeoversMs) : '',
    },
    tables: [counts(result), recoveries(timings)],
    violations: [...violations(evidence), ...result.problems],
  };
}

function counts({ evidence, transactions, takeoversMs, timings, seconds }: Result): Table {
  const { bookings, published, ledger, checkouts, steps, takings } = evidence;
  const endedAs = (wanted: StepName): number => steps.filter(({ name }) => name === wanted).length;
  return [
    ['Figure', 'Count'],
    ['Seconds', seconds],
    ['Faults', timings.length],
    ['Transactions that committed', transactions.committed],
    ['Transactions that the writer rolled back', transactions['rolled-back']],
    ['Transactions that failed', transactions.unknown],
    ['Committed bookings', bookings.length],
    ['Bookings that a relay published again', published.length - new Set(published).size],
    ['Rows in the ledger', ledger.length],
    ['Checkouts', checkouts.length],
    ['Checkouts confirmed', endedAs('paid')],
    ['Checkouts compensated', endedAs('declined') + endedAs('unpaid')],
    ['Payments refunded, since they came after the timeout', takings.filter(({ cents }) => cents < 0).length],
    ...failoverCounts(evidence),
    [`Takeovers of a lease of ${LEASE_MS / 1000} s`, takeoversMs.length],
    ['Takeovers within the lease and a second', takeoversMs.filter((ms) => ms <= LEASE_MS + 1000).length],
    ['Slowest takeover, ms', Math.max(0, ...takeoversMs)],
  ];
}

function failoverCounts(evidence: Evidence): Table {
  const { bookings, ledger, leftovers, lostInFailover: lost } = evidence;
  const [committed, booked] = [bookings, ledger].map((rows) => new Set(rows.map(({ n }) => n)));
  const touched = stories(evidence).filter(
    ({ order, lostSteps }) => order === 'lost' || lostSteps.length > 0,
  );
  return [
    ['Bookings that a failover lost', lost.bookings.length],
    ['Of those, in the ledger all the same', lost.bookings.filter(({ n }) => booked!.has(n)).length],
    ['Rows of the ledger that a failover lost', lost.ledger.length],
    [
      'Of those, missing for a booking that survived',
      lost.ledger.filter(({ n }) => committed!.has(n) && !booked!.has(n)).length,
    ],
    ['Checkouts of which a failover lost a commit', touched.length],
    ['Of those, lost with their order', touched.filter(({ order }) => order === 'lost').length],
    ['Of those, mended by redeliveries', touched.filter((story) => !isBroken(story)).length],
    ['Messages left in a queue, or parked', leftovers.length],
  ];
}

function recoveries(timings: readonly Timing[]): Table {
  const rows = [...new Set(timings.map(({ kind }) => kind))].sort().map((kind) => {
    const times = timings.filter((timing) => timing.kind === kind).map(({ recoveryMs }) => recoveryMs);
    return [`\`${kind}\``, times.length, Math.max(...times)];
  });
  return [['Fault', 'Times', 'Everything, worst ms'], ...rows];
}
