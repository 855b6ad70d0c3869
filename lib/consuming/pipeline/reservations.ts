import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import type { HandlerWrapper } from '../handlers/handler-wrappers.js';

/** A place in a rate's window that is kept, for however long it takes, until the handler is called. */
export interface Reservation {
  /** Whether the handler may be called now. */
  readonly isGood: boolean;
  /** Turns the place into a start at this moment. Either this or `cancel` is called, once. */
  spend(): void;
  cancel(): void;
}

const AFTER_LAPSE = Outcome.retry({ counted: false, delayMs: 0 });

/** Dates an attempt's starts by the call of its handler. Without its places, the attempt rolls back and waits again. */
export const spendReservations: HandlerWrapper = (next) => (call) => {
  const ctx = (Array.isArray(call.ctx) ? call.ctx[0] : call.ctx) as MessageContext;
  DeliveryContext.throwIfAborted(ctx);
  const reservations = DeliveryContext.reservationsOf(ctx)?.splice(0) ?? [];
  if (!reservations.every(({ isGood }) => isGood)) {
    for (const reservation of reservations) reservation.cancel();
    return AFTER_LAPSE;
  }
  try {
    return next(call);
  } finally {
    for (const reservation of reservations) reservation.spend();
  }
};
