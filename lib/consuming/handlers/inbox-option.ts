import type { QueueDeclaration } from '../../broker/topology/declaration.js';
import type { HandlerWrapper } from './handler-wrappers.js';
import type { Dependency, HandlerSettings, ResultPolicy, Review, StartGate } from './handler.js';

/** Gives what the inbox adds to one handler, at boot or when the handler subscribes. */
export type InboxFactory = (
  name: string,
  settings: HandlerSettings,
  pattern: string | undefined,
) => {
  readonly wrapper: HandlerWrapper;
  readonly startGate?: StartGate;
  readonly dependency?: Dependency;
  readonly review?: Review;
};

/** Says why a handler cannot have the `inbox` option, or gives `undefined` when it can. */
export function inboxProblem(
  settings: HandlerSettings,
  queue: QueueDeclaration | undefined,
  inbox: InboxFactory | undefined,
): string | undefined {
  if (settings.batch) return 'inbox and batch do not go together; keep one of them';
  if (queue?.temporary) return 'inbox records messages by their queue, so it cannot work on a temporary one';
  if (!inbox) return "inbox needs RabbitOutboxModule, from 'nestjs-warren/outbox', on this connection";
  return undefined;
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
