import { violation } from '../rig/scenario.js';
import { fateOf, HAY_CENTS } from './workload.js';

/** What the shop's tables, its events and its mail server show of one order at the end. */
export interface OrderEvidence {
  readonly n: number;
  /** The customer was told that the order had been placed. */
  wasAccepted: boolean;
  isStored: boolean;
  readonly payments: number[];
  reservations: number;
  /** The routing keys of its events. */
  readonly events: Set<string>;
  wasMailed: boolean;
  /** The queues that still held a message of this order. */
  readonly leftIn: string[];
  /** The old primary had committed something for this order that the lagging replica lacked at its promotion. */
  lostACommit: boolean;
}

export function emptyEvidence(n: number): OrderEvidence {
  const nothing = { wasAccepted: false, isStored: false, wasMailed: false, lostACommit: false };
  return { n, ...nothing, payments: [], reservations: 0, events: new Set(), leftIn: [] };
}

/** A paid order was charged once, keeps its stock and got its mail. Any other was cancelled, and left nothing behind. */
export function endedRightly({ n, payments, reservations, events, wasMailed }: OrderEvidence): boolean {
  const isPaid = fateOf(n) === 'paid';
  return (
    payments.join() === (isPaid ? String(HAY_CENTS) : '') &&
    reservations === (isPaid ? 1 : 0) &&
    events.has('order.confirmed') === isPaid &&
    events.has('order.cancelled') === !isPaid &&
    wasMailed === isPaid
  );
}

/**
 * Why the run failed; empty when it passed. The inbox handles again what a failover undid, so only an order that the
 * failover lost whole is excused, and not from a second charge.
 */
export function violations(orders: readonly OrderEvidence[]): string[] {
  const whole = orders.filter(({ lostACommit, isStored }) => isStored || !lostACommit);
  const findings = {
    'orders that were charged more than once': orders.filter(
      ({ payments }) => payments.filter((cents) => cents > 0).length > 1,
    ),
    'orders that were accepted and are gone': whole.filter((order) => order.wasAccepted && !order.isStored),
    'orders that ran though never stored': whole.filter((order) => !order.isStored && order.events.size > 0),
    'orders that ended wrongly or never': whole.filter((order) => order.isStored && !endedRightly(order)),
    'orders with a message that was parked or left': whole.filter(({ leftIn }) => leftIn.length > 0),
  };
  return Object.entries(findings).flatMap(([what, wrong]) =>
    violation(
      what,
      wrong.map(({ n }) => n),
    ),
  );
}
