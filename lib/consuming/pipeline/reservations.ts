import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import type { Reservation } from '../channel/reservation.js';
import type { HandlerWrapper } from '../handlers/handler-wrappers.js';

/** A message that has lost its place in a limit waits for another, which uses no attempt. */
export const AFTER_LOST_PLACE: Outcome = Outcome.retry({ counted: false, delayMs: 0 });

const hasExpired = (reservation: Reservation): boolean => !reservation.isGood();

/** Dates an attempt's starts by the call of its handler. Without its places, the handler is not called, and the message waits again. */
export const spendReservations: HandlerWrapper = (next) => (call) => {
  const ctx = (Array.isArray(call.ctx) ? call.ctx[0] : call.ctx) as MessageContext;
  // The attempt empties this list when it ends, and spends what is left in it.
  const unspent = DeliveryContext.reservationsOf(ctx) ?? [];
  const callHandler = (): unknown => {
    DeliveryContext.throwIfAborted(ctx);
    const reservations = unspent.splice(0);
    try {
      return next(call);
    } finally {
      for (const reservation of reservations) reservation.spend();
    }
  };
  const expired = unspent.find(hasExpired);
  if (!expired) return callHandler();
  return expired.renew().then(() => {
    if (unspent.length > 0 && !unspent.some(hasExpired)) return callHandler();
    for (const reservation of unspent.splice(0)) reservation.cancel();
    return AFTER_LOST_PLACE;
  });
};
