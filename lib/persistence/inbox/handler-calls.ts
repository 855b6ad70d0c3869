import { DeliveryContext } from '../../consuming/channel/delivery-context.js';
import type { HandlerCall, Invoke } from '../../consuming/handlers/handler-wrappers.js';
import {
  eachSettled,
  FailedItem,
  isValues,
  itemFailure,
  lastOf,
  resultsFor,
} from '../../consuming/handlers/values.js';
import { orderKeyOf } from '../../consuming/stages/ordering.js';
import { shortId } from '../../messages/ids.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome, uncalledOutcome } from '../../messages/outcome.js';
import type { MethodCall } from '../../nest/invoker.js';
import type { Transaction } from '../store/transactions.js';
import { type Identified, identify, type InboxHandler } from './identity.js';

/** Runs in the transaction, if any of its messages is new. `fresh` has those that are, in their order. */
export type InboxWork = (fresh: readonly Identified[], transaction: Transaction) => Promise<unknown>;

/** Gives what `work` gives, the result of its `Rollback`, or the outcome for a failure that spends no attempt. */
export type Transact = (messages: readonly Identified[], work: InboxWork) => Promise<unknown>;

/** Rolls the transaction back for what the handler returned: an outcome, or a batch's result for each message. */
export class Rollback extends Error {
  constructor(readonly result: Outcome | readonly unknown[]) {
    super('the handler did not ack');
  }
}

export function callForMessage(
  handler: InboxHandler,
  call: HandlerCall,
  next: Invoke,
  transact: Transact,
): Outcome | Promise<unknown> {
  const ctx = call.ctx as MessageContext;
  const message = identify(handler, call.payload, ctx);
  if (message instanceof Outcome) return message;
  const key = orderKeyOf(call.payload, ctx, handler.settings);
  return transact([message], async (_, transaction) => {
    // What an ordered handler publishes for one key leaves in that key's order.
    if (key !== undefined) transaction.orderKey = `order ${shortId(`${ctx.queue} ${key}`)}`;
    const result = await runToEnd(next, call, [ctx], transaction);
    if (isRefusal(result)) throw new Rollback(result as Outcome);
    return result;
  });
}

/**
 * The handler gets only the new messages. What it wrote for one that it does not ack cannot be told from the rest, so the
 * transaction then rolls back, and the others run again without that message.
 */
export async function callForBatch(
  handler: InboxHandler,
  call: HandlerCall,
  next: Invoke,
  transact: Transact,
): Promise<unknown> {
  const contexts = call.ctx as MessageContext[];
  const results: unknown[] = [];
  /** The place in the batch of each message that has an id. */
  const places = new Map<Identified, number>();
  for (const [at, ctx] of contexts.entries()) {
    try {
      const message = identify(handler, call.payload[at], ctx);
      if (message instanceof Outcome) results[at] = message;
      else places.set(message, at);
    } catch (error) {
      results[at] = itemFailure(error);
      handler.splitter.blamed.add(ctx);
    }
  }
  const messages = [...places.keys()];
  if (messages.length === 0) return results;

  const work: InboxWork = async (fresh, transaction) => {
    const part =
      fresh.length === contexts.length
        ? call
        : narrowed(
            call,
            fresh.map((one) => places.get(one)!),
          );
    const returned = await runToEnd(next, part, contexts, transaction);
    const result = await (eachSettled(returned) ?? returned);
    const each = resultsFor(result, fresh.length);
    const refused = new Map(fresh.flatMap((one, at) => (isRefusal(each[at]) ? [[one, each[at]]] : [])));
    if (refused.size === 0) return part === call ? result : undefined;
    // One failed statement can fail all later ones, so the handler may be blaming messages that are sound.
    if (fresh.length > 1) await transaction.store.requireIntact(transaction.handle, transaction.id);
    for (const { ctx } of refused.keys()) handler.splitter.blamed.add(ctx);
    const again = Outcome.inBatchesOf(messages.length);
    throw new Rollback(messages.map((one) => refused.get(one) ?? again));
  };
  if (messages.length === contexts.length) return transact(messages, work);
  const own = resultsFor(await transact(messages, work).catch(itemFailure), messages.length);
  for (const [at, message] of messages.entries()) results[places.get(message)!] = own[at];
  return results;
}

/** The transaction must stay open until an observable that the handler returns has ended too. */
async function runToEnd(
  handler: Invoke,
  call: HandlerCall,
  contexts: readonly MessageContext[],
  { handle }: Transaction,
): Promise<unknown> {
  const first = contexts[0] as MessageContext;
  // The property is not enumerable, so that logging the context does not print a database client.
  for (const ctx of contexts)
    Object.defineProperty(ctx, 'transaction', { value: handle, configurable: true });
  // The message may have timed out, and be on its next attempt, while its transaction was opening.
  DeliveryContext.throwIfAborted(first);
  const returned = await handler(call);
  const { clock } = call.delivery.consumerChannel;
  const result = isValues(returned) ? await lastOf(returned, first.signal, clock) : returned;
  const slip = uncalledOutcome(result);
  if (slip) throw slip;
  return result;
}

/** The call with only the messages at these places. Each argument of a batch's method is a list too. */
function narrowed(
  call: HandlerCall & Partial<MethodCall>,
  places: readonly number[],
): HandlerCall & Partial<MethodCall> {
  const pick = (list: unknown): unknown[] => places.map((at) => (list as unknown[])[at]);
  const { payload, ctx, delivery, args } = call;
  return { ...(args && { ...call, args: args.map(pick) }), payload: pick(payload), ctx: pick(ctx), delivery };
}

function isRefusal(result: unknown): boolean {
  return result instanceof FailedItem || (result instanceof Outcome && result.kind !== 'ack');
}
