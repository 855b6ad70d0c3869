import { createParamDecorator, type ExecutionContext, Inject } from '@nestjs/common';
import { readContext, switchToRabbit } from '../../nest/execution-context.js';
import { configError } from '../../primitives/errors.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import { Outbox } from './outbox.js';

/** The injection token of a connection's `Outbox`, for `app.get` and `overrideProvider`. */
export function getOutboxToken(connection: string = DEFAULT_CONNECTION): typeof Outbox | symbol {
  return connection === DEFAULT_CONNECTION ? Outbox : Symbol.for(`nestjs-warren:Outbox:${connection}`);
}

/** Injects the `Outbox` of a named connection. */
export const InjectOutbox = (connection?: string): PropertyDecorator & ParameterDecorator =>
  Inject(getOutboxToken(connection));

function readTransaction(_: unknown, context: ExecutionContext): unknown {
  const { transaction } = switchToRabbit(context).ctx;
  if (transaction !== undefined) return transaction;
  throw configError([`${context.getClass().name}: @InboxTransaction() needs the handler option inbox`]);
}

/**
 * The database transaction of a handler that has the `inbox` option. It is also `ctx.transaction`.
 *
 * @example
 * \@EventHandler(OrderPlaced, { inbox: true })
 * async charge(@MessagePayload() order: Order, @InboxTransaction() tx: EntityManager) {
 *   await tx.insert(Payment, { orderId: order.id });
 * }
 */
export const InboxTransaction: () => ParameterDecorator = createParamDecorator(
  // It takes the mark of the context's parameter, which keeps the app's pipes away from it.
  Object.assign(readTransaction, readContext),
);
