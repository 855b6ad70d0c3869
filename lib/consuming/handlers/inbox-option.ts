import type { MessageContext } from '../../messages/message.js';
import type { QueueDeclaration } from '../../broker/topology/declaration.js';
import type {
  HandlerDefinition,
  HandlerSettings,
  HandlerWrapper,
  HandlerWrapperFactory,
  Invoke,
  ResultPolicy,
  Review,
} from './handler.js';
import { isValues, lastOf } from './values.js';

/** Says why a handler cannot have the `inbox` option, or gives `undefined` when it can. */
export function inboxProblem(
  settings: HandlerSettings,
  queue: QueueDeclaration | undefined,
  inbox: HandlerWrapperFactory | undefined,
): string | undefined {
  if (settings.batch) return 'inbox and batch do not go together; keep one of them';
  if (queue?.temporary) return 'inbox records messages by their queue, so it cannot work on a temporary one';
  if (!inbox) return "inbox needs RabbitOutboxModule, from 'nestjs-warren/outbox', on this connection";
  return undefined;
}

/** Runs the handler inside the inbox's transaction, which must stay open until an observable has ended too. */
export function invokeWithInbox({ invoke, invokeWithin }: HandlerDefinition, inbox: HandlerWrapper): Invoke {
  const wrapper = (payload: unknown, ctx: MessageContext, call: () => unknown): Promise<unknown> =>
    inbox(payload, ctx, async () => {
      const result = await call();
      return isValues(result) ? lastOf(result, ctx.signal, undefined) : result;
    });
  return (
    invokeWithin?.(wrapper) ??
    ((payload, ctx, delivery) => wrapper(payload, ctx, () => invoke(payload, ctx, delivery)))
  );
}

/** A failure that the inbox puts down to its database does not reach the handler's failure options. */
export function withReview(policy: ResultPolicy, review: Review | undefined): ResultPolicy {
  if (!review) return policy;
  return {
    ...policy,
    succeeded(value, delivery, ctx) {
      review.succeeded(delivery, ctx);
      return policy.succeeded(value, delivery, ctx);
    },
    failed: (failure, delivery, ctx) =>
      review.excuse(failure, ctx)?.then((outcome) => outcome ?? policy.failed(failure, delivery, ctx)) ??
      policy.failed(failure, delivery, ctx),
  };
}
