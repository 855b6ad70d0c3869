import { defineEvent, defineQueue } from 'nestjs-warren';
import { type SagaContext, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import { expectTypeOf, test } from 'vitest';

const Placed = defineEvent<{ id: string }>('placed', { exchange: 'shop' });
const Charge = defineQueue<{ cents: number }>('charges');

test("a step's payload, key function and messages are checked against their contracts", () => {
  class Checkout {
    @SagaStart(Placed, (order) => order.id)
    placed(_order: { id: string }, saga: SagaContext<{ total: number }>) {
      expectTypeOf(saga.state.total).toBeNumber();
      saga.send(Charge, { cents: 1 });
      // @ts-expect-error The payload is not the contract's.
      saga.send(Charge, { dollars: 1 });
    }

    // @ts-expect-error The event has no such field.
    @SagaStep(Placed, (order) => order.orderId) wrongKey() {}
    // @ts-expect-error A key is a string or a number.
    @SagaStep(Placed, (order) => order) wholeOrder() {}
    // @ts-expect-error The method takes another payload.
    @SagaStep(Placed, (order) => order.id) wrongPayload(_payment: { cents: number }) {}
    // @ts-expect-error A step takes an event, and not a job.
    @SagaStep(Charge, () => 'a') job() {}
    // @ts-expect-error A timeout has no payload.
    @SagaTimeout('unpaid') unpaid(_order: { id: string }, _saga: SagaContext) {}
  }
  expectTypeOf(Checkout).toBeConstructibleWith();
});
