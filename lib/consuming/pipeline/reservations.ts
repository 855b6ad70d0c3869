import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import type { HandlerCall, HandlerWrapper } from '../handlers/handler-wrappers.js';

const AFTER_LAPSE = Outcome.retry({ counted: false, delayMs: 0 });

/** Dates an attempt's starts by the call of its handler. Without its places, the handler is not called, and the message waits again. */
export const spendReservations: HandlerWrapper = (next) =>
  function callInPlace(call: HandlerCall): unknown {
    const ctx = (Array.isArray(call.ctx) ? call.ctx[0] : call.ctx) as MessageContext;
    DeliveryContext.throwIfAborted(ctx);
    // The attempt spends those that are left in this list when it ends.
    const unspent = DeliveryContext.reservationsOf(ctx) ?? [];
    const lapsed = unspent.find((reservation) => !reservation.isGood());
    if (lapsed)
      return lapsed.renew().then((mayBeGood) => {
        if (mayBeGood) return callInPlace(call);
        for (const reservation of unspent.splice(0)) reservation.cancel();
        return AFTER_LAPSE;
      });
    const reservations = unspent.splice(0);
    try {
      return next(call);
    } finally {
      for (const reservation of reservations) reservation.spend();
    }
  };
