import { Injectable } from '@nestjs/common';
import { SCOPE_OPTIONS_METADATA } from '@nestjs/common/constants.js';
import type { EventContract } from '../../messages/contracts/contract.js';
import { describeMethod, markHandlerGroup } from '../../nest/handler-decorators.js';
import type { Configurable } from '../../primitives/option-parser.js';
import type { SagaContext } from './saga-context.js';
import {
  markStep,
  SAGA,
  type SagaKey,
  type SagaOptions,
  type SagaStartOptions,
  type SagaStepOptions,
  type StepTrigger,
} from './saga-definition.js';
import { sagaHandlers } from './saga-handlers.js';

/** Fits a method whose parameters are the first of `Parameters`, or all of them. */
export type SagaStepDecorator<Parameters extends unknown[]> = <
  Method extends (...values: Parameters) => unknown,
>(
  target: object,
  key: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void;

/**
 * Makes a provider a saga: a row of state for each key, and the steps that move it on. Each step is one inbox
 * transaction, in which the new state, the messages and the timeouts commit together. It needs `RabbitOutboxModule`.
 * Its queue is `<serviceName>.saga.<name>`.
 *
 * @example
 * \@Saga('checkout')
 * export class Checkout {
 *   \@SagaStart(OrderPlaced, (order) => order.id)
 *   placed(order: Order, saga: SagaContext<State>) {
 *     saga.state = { total: order.total };
 *     saga.setTimeout('unpaid', 30 * 60_000);
 *   }
 * }
 */
export function Saga(name: string, options: Configurable<SagaOptions> = {}): ClassDecorator {
  return (type) => {
    if (!Reflect.getMetadata(SCOPE_OPTIONS_METADATA, type)) Injectable()(type);
    Reflect.defineMetadata(SAGA, { name, options }, type);
    markHandlerGroup(type.prototype as object, sagaHandlers);
  };
}

/** Starts a saga for the event's key. A saga needs at least one such method. */
export function SagaStart<Payload>(
  event: EventContract<unknown, Payload>,
  key: SagaKey<NoInfer<Payload>>,
  options: SagaStartOptions = {},
): SagaStepDecorator<[Payload, SagaContext<any, any>]> {
  return stepDecorator({ role: 'start', event, key, options });
}

/**
 * Moves the running saga of the event's key on. When a step is removed, its binding stays on the queue, and its events
 * are parked until you unbind it.
 *
 * @example
 * \@SagaStep(OrderPaid, (payment) => payment.orderId)
 * paid(payment: Payment, saga: SagaContext<State>) {
 *   saga.emit(OrderConfirmed, { id: saga.key });
 *   saga.complete();
 * }
 */
export function SagaStep<Payload>(
  event: EventContract<unknown, Payload>,
  key: SagaKey<NoInfer<Payload>>,
  options: SagaStepOptions = {},
): SagaStepDecorator<[Payload, SagaContext<any, any>]> {
  return stepDecorator({ role: 'step', event, key, options });
}

/** Runs when the timeout that `saga.setTimeout(name, ...)` set is due, unless it was cleared or the saga has completed. */
export function SagaTimeout(name: string): SagaStepDecorator<[SagaContext<any, any>]> {
  return stepDecorator({ role: 'timeout', timeout: name });
}

/** The class is marked here too, so that boot notices steps whose class lacks `@Saga`. */
function stepDecorator(trigger: StepTrigger): SagaStepDecorator<any[]> {
  return (target, key, descriptor) => {
    const mark = describeMethod('event', target, key, descriptor);
    markHandlerGroup(mark.owner, sagaHandlers);
    markStep({ ...trigger, mark });
  };
}
