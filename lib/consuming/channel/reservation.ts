/** A place in a rate's window that is kept, for however long it takes, until the handler is called. */
export interface Reservation {
  /** Whether the handler may be called now. */
  isGood(): boolean;
  /** Tries, for a limited time, to get back a place that is not good. `isGood` then tells whether that worked. */
  renew(): Promise<void>;
  /** Turns the place into a start at this moment. Either this or `cancel` is called, once. */
  spend(): void;
  cancel(): void;
}

/** A place that is always good, and that is never given back early. */
export function reservationWithoutExpiry(spend: () => void): Reservation {
  return { isGood: () => true, renew: () => Promise.resolve(), spend, cancel: spend };
}
