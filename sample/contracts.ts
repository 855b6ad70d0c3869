import { defineEvent, defineQueue, defineRpc } from 'nestjs-warren';
import { z } from 'zod';

// The services share this file and nothing else, so each of them could be deployed alone.

export const Order = z.object({
  id: z.string().regex(/^[\w.-]{1,64}$/, 'use up to 64 letters, digits, dots and dashes'),
  email: z.email(),
  items: z
    .array(z.object({ sku: z.string(), quantity: z.int().min(1).max(1000) }))
    .min(1)
    .max(100),
  /** A card is charged at once. A bank transfer comes later, or never. */
  payment: z.enum(['card', 'transfer']).optional(),
});
export type Order = z.infer<typeof Order>;

const Price = z.object({ totalCents: z.int() });
export type Price = z.infer<typeof Price>;

export const PlacedOrder = Order.extend(Price.shape);
export type PlacedOrder = z.infer<typeof PlacedOrder>;

const OrderRef = z.object({ id: z.string() });
export type OrderRef = z.infer<typeof OrderRef>;

const Refusal = OrderRef.extend({ reason: z.string() });
export type Refusal = z.infer<typeof Refusal>;

const Payment = OrderRef.extend(Price.shape);
export type Payment = z.infer<typeof Payment>;

const Email = OrderRef.extend({ to: z.email(), text: z.string() });
export type Email = z.infer<typeof Email>;

export const PriceOrder = defineRpc('shop.pricing', { request: Order, response: Price });

// Jobs ask one service to do something.
export const ReserveStock = defineQueue('shop.stock.reserve', { payload: PlacedOrder });
export const ReleaseStock = defineQueue('shop.stock.release', { payload: OrderRef });
export const Charge = defineQueue('shop.charges', { payload: PlacedOrder });
export const Refund = defineQueue('shop.refunds', { payload: Payment });
export const Emails = defineQueue('shop.emails', { payload: Email });

// Events tell whoever cares that something has happened.
const exchange = 'shop';
export const OrderPlaced = defineEvent('order.placed', { exchange, payload: PlacedOrder });
export const OrderConfirmed = defineEvent('order.confirmed', { exchange, payload: OrderRef });
export const OrderCancelled = defineEvent('order.cancelled', { exchange, payload: Refusal });
export const StockReserved = defineEvent('stock.reserved', { exchange, payload: OrderRef });
export const StockReleased = defineEvent('stock.released', { exchange, payload: OrderRef });
export const PaymentReceived = defineEvent('payment.received', { exchange, payload: Payment });
export const PaymentDeclined = defineEvent('payment.declined', { exchange, payload: Refusal });

export function dollars(cents: number): string {
  return (cents / 100).toLocaleString('en-US', { style: 'currency', currency: 'USD' });
}
