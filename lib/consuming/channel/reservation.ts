/** A place in a rate's window that is kept, for however long it takes, until the handler is called. */
export interface Reservation {
  /** Whether the handler may be called now. */
  isGood(): boolean;
  /** Turns the place into a start at this moment. Either this or `cancel` is called, once. */
  spend(): void;
  cancel(): void;
}
