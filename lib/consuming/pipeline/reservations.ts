import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import type { HandlerWrapper } from '../handlers/handler-wrappers.js';

const AFTER_LAPSE = Outcome.retry({ counted: false, delayMs: 0 });

/** Dates an attempt's starts by the call of its handler. Without its places, the handler is not called, and the message waits again. */
export const spendReservations: HandlerWrapper = (next) => (call) => {
  const ctx = (Array.isArray(call.ctx) ? call.ctx[0] : call.ctx) as MessageContext;
  DeliveryContext.throwIfAborted(ctx);
  const reservations = DeliveryContext.reservationsOf(ctx)?.splice(0) ?? [];
  if (!reservations.every((reservation) => reservation.isGood())) {
    for (const reservation of reservations) reservation.cancel();
    return AFTER_LAPSE;
  }
  try {
    return next(call);
  } finally {
    for (const reservation of reservations) reservation.spend();
  }
};
