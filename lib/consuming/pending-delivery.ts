import { RabbitError } from '../primitives/errors.js';
import type { MessageContext } from '../messages/message.js';
import { Outcome } from '../messages/outcome.js';
import { onAbort } from '../primitives/waiting.js';
import type { HandlerCall } from './handlers/handler-wrappers.js';

/** A message that its receiver settles. One that is left unsettled times out as a handler would. */
export interface PendingDelivery<T = unknown> {
  readonly payload: T;
  readonly ctx: MessageContext;
  /**
   * Default: ack. Resolves when the outcome is carried out. Only the first counts, and none after `ctx.signal`
   * has aborted.
   */
  readonly settle: (outcome?: Outcome) => Promise<void>;
}

/** Stands in for a handler: offers the delivery, and ends with the outcome that it is settled with. */
export function offer(
  { payload, ctx, delivery }: HandlerCall,
  receive: (pending: PendingDelivery) => void,
): Promise<unknown> {
  return new Promise((resolve) => {
    let decided: Promise<void> | undefined;
    onAbort(ctx.signal, () => resolve(undefined));
    const settle = (outcome: Outcome = Outcome.ack()): Promise<void> => {
      if (!(outcome instanceof Outcome))
        throw new RabbitError('CONFIG', 'settle takes an Outcome, such as Outcome.ack()');
      decided ??= ctx.signal.aborted ? Promise.resolve() : delivery.whenDecided();
      resolve(outcome);
      return decided;
    };
    receive({ payload, ctx, settle });
  });
}
