import type { Order } from '../../../sample/contracts.js';
import type { AppEntry } from '../rig/journal.js';

/** Gets a copy of each of the shop's events, and nobody consumes it. */
export const WITNESS = 'chaos.witness';
export const HAY_CENTS = 1200;

/** Two hutches cost more than a card allows, and nobody ever makes a transfer. */
export function fateOf(n: number): 'paid' | 'declined' | 'unpaid' {
  return n % 7 === 3 ? 'declined' : n % 7 === 5 ? 'unpaid' : 'paid';
}

export function orderOf(n: number): Order {
  const fate = fateOf(n);
  return {
    id: String(n),
    email: 'customer@example.com',
    items: [fate === 'declined' ? { sku: 'hutch', quantity: 2 } : { sku: 'hay', quantity: 1 }],
    payment: fate === 'unpaid' ? 'transfer' : 'card',
  };
}

export type Entry =
  | AppEntry
  /** After `failed`, the order may have committed or not. */
  | { is: 'accepted' | 'failed' | 'mailed'; n: number; at: number }
  | { is: 'health'; isUp: boolean };

export interface Command {
  readonly to: 'order';
  readonly n: number;
}
