import { Saga, type SagaContext, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import {
  Charge,
  dollars,
  Emails,
  OrderCancelled,
  OrderConfirmed,
  OrderPlaced,
  type OrderRef,
  type Payment,
  PaymentDeclined,
  PaymentReceived,
  type PlacedOrder,
  Refund,
  type Refusal,
  ReleaseStock,
  ReserveStock,
  StockReserved,
} from '../contracts.js';

interface State {
  order: PlacedOrder;
}

/** A real shop would wait for days, and the timeout would survive every restart in between. */
export const TRANSFER_WAIT_MS = 2000;

const byOrder = ({ id }: OrderRef): string => id;

/** Takes an order to its end: reserved, paid and confirmed, or else cancelled with its stock released. */
@Saga('checkout')
export class CheckoutSaga {
  @SagaStart(OrderPlaced, byOrder)
  placed(order: PlacedOrder, saga: SagaContext<State>): void {
    saga.state = { order };
    saga.send(ReserveStock, order);
  }

  @SagaStep(StockReserved, byOrder)
  reserved(_: OrderRef, saga: SagaContext<State>): void {
    const { order } = saga.state;
    if (order.payment === 'transfer') saga.setTimeout('unpaid', TRANSFER_WAIT_MS);
    else saga.send(Charge, order);
  }

  // A transfer can arrive after the order was cancelled, and must then go back.
  @SagaStep(PaymentReceived, byOrder, { whenCompleted: 'run' })
  paid(payment: Payment, saga: SagaContext<State>): void {
    if (saga.isCompleted) return saga.send(Refund, payment);
    const { id, email } = saga.state.order;
    const text = `Thank you for order ${id}. You paid ${dollars(payment.totalCents)}.`;
    // With the order's id as its own, a parked mail can be found by its order.
    saga.send(Emails, { id, to: email, text }, { messageId: id });
    saga.emit(OrderConfirmed, { id });
    saga.complete();
  }

  @SagaStep(PaymentDeclined, byOrder)
  declined({ reason }: Refusal, saga: SagaContext<State>): void {
    this.cancel(saga, reason);
  }

  @SagaTimeout('unpaid')
  unpaid(saga: SagaContext<State>): void {
    this.cancel(saga, `no transfer came within ${TRANSFER_WAIT_MS / 1000} s`);
  }

  private cancel(saga: SagaContext<State>, reason: string): void {
    saga.emit(OrderCancelled, { id: saga.key, reason });
    saga.send(ReleaseStock, { id: saga.key });
    saga.complete();
  }
}
