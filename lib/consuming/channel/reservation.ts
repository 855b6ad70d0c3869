/** A place in a rate's window that is kept, for however long it takes, until the handler is called. */
export interface Reservation {
  /** Whether the handler may be called now. */
  isGood(): boolean;
  /** Tries to keep a place that is not good, as after a busy spell of this process. `false` means that it is lost. */
  renew(): Promise<boolean>;
  /** Turns the place into a start at this moment. Either this or `cancel` is called, once. */
  spend(): void;
  cancel(): void;
}

/** A place that cannot lapse, and that is never given back early. */
export function certainReservation(spend: () => void): Reservation {
  return { isGood: () => true, renew: () => Promise.resolve(true), spend, cancel: spend };
}
