import type { AppEntry } from '../rig/journal.js';

export const EXCHANGE = 'chaos.shop';
export const BOOKED = 'booked';
/** Gets a copy of each booking, and nobody consumes it, so it keeps the order in which the relay published. */
export const WITNESS = 'chaos.witness';
export const LEASE_MS = 2000;
export const WRITE_TIMEOUT_MS = 5000;
export const BOOKINGS_PER_TRANSACTION = 5;
export const ACCOUNTS = 200;
export const SKUS = 50;
export const CUSTOMERS = 200;
export const INITIAL_STOCK = 1_000_000;
export const INITIAL_CENTS = 1_000_000_000;

/** A step is late when it meets a saga that has completed. */
export const SAGA_STEPS = [
  'placed',
  'amended-1',
  'amended-2',
  'reserved',
  'reserved-late',
  'paid',
  'paid-late',
  'declined',
  'declined-late',
  'unpaid',
] as const;
export const ENDINGS: readonly StepName[] = ['paid', 'declined', 'unpaid'];

/** What the saga, the warehouse or the payment service did in one transaction. */
export type StepName =
  (typeof SAGA_STEPS)[number] | 'stock-taken' | 'stock-returned' | 'charged' | 'refunded' | 'card-refused';

export interface Booking {
  readonly n: number;
  readonly cents: number;
}

export function centsOf(n: number): number {
  return 1 + (n % 997);
}

export interface Purchase {
  readonly sku: number;
  readonly units: number;
  readonly customer: number;
  readonly cents: number;
  /** What the payment service does. When it stays silent, the saga's timeout ends the checkout. */
  readonly payment: 'paid' | 'declined' | 'silent';
}

export function purchaseOf(id: number): Purchase {
  // An id is the number of its transaction's first booking.
  const serial = Math.floor(id / BOOKINGS_PER_TRANSACTION);
  const payment = serial % 11 === 0 ? 'declined' : serial % 23 === 0 ? 'silent' : 'paid';
  return {
    sku: serial % SKUS,
    units: 1 + (serial % 3),
    customer: serial % CUSTOMERS,
    cents: centsOf(id),
    payment,
  };
}

/** What a writer, a relay or a worker saw. The checker needs none of it, since it reads the database. */
export type Entry =
  | AppEntry
  | { is: 'committed'; at: number; hasCheckout: boolean }
  /** `unknown` follows an error, after which the transaction may have committed or not. */
  | { is: 'rolled-back' | 'unknown' }
  | { is: 'leading'; isLeading: boolean }
  /** The ledger's handler began. */
  | { is: 'booking'; n: number; at: number }
  /** A handler of the checkout began. */
  | { is: 'step'; id: number; at: number; name: StepName };

/** Asks a writer for more transactions, of which `checkoutShare` also start a checkout. */
export interface Command {
  readonly to: 'write';
  readonly transactions: number;
  readonly checkoutShare: number;
}
