import { types } from 'node:util';
import { createParamDecorator, type ExecutionContext, Inject } from '@nestjs/common';
import type { RpcContract } from '../../messages/contracts/contract.js';
import { readContext, switchToRabbit } from '../../nest/execution-context.js';
import { configError, refusal } from '../../primitives/errors.js';
import {
  callable,
  demand,
  duration,
  fields,
  isObject,
  name,
  optionParser,
  type OptionParser,
} from '../../primitives/option-parser.js';
import type { TransactionWriter } from '../../publishing/amqp-transactions.js';
import type { PublishOptions } from '../../publishing/building/publish-options.js';
import type { EnvelopeRequest, PublishReceipt } from '../../publishing/dispatcher.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import type { Placement } from '../store/outbox-store.js';
import type { Transactions } from '../store/transactions.js';
import type { OutboxOperations, OutboxStatus } from '../views.js';
import type { MessageWriter } from './message-writer.js';

export interface OutboxMessageOptions extends Omit<PublishOptions, 'timeoutMs' | 'signal' | 'immediate'> {
  /**
   * Messages with one key leave in the order of their commits. Up to 255 bytes. Default: no order. Keys are locked only
   * during the commit, so they cause no deadlock, unless `SET CONSTRAINTS ALL IMMEDIATE` locks them early. On MySQL, so
   * does a `Database` of your own, or a transaction of another ORM instance than the adapter's. On MySQL, as with any insert, a
   * rollback to a savepoint from before a message locks the table's end until the commit, and that can deadlock.
   */
  key?: string | number;
  /** The message leaves no earlier than this, by the database's clock. */
  at?: Date;
  /** Names a message that has `at`, for `cancel`. Using the name again replaces the message. Up to 255 bytes. */
  scheduleId?: string;
}

/**
 * Adds messages to one transaction. They are sent only after it has committed. Each method validates and encodes its
 * message first, so a bad one rejects while the transaction can still roll back.
 */
export type OutboxWriter = TransactionWriter<OutboxMessageOptions> & {
  /** Sends a request whose reply goes to the queue `replyTo`. */
  send<Request>(
    queue: RpcContract<Request, unknown, unknown, unknown>,
    payload: NoInfer<Request>,
    options: OutboxMessageOptions & { replyTo: string },
  ): Promise<PublishReceipt>;
  /** Deletes a scheduled message. `true` means that it is never sent, provided that the transaction commits. */
  cancel(scheduleId: string): Promise<boolean>;
};

/**
 * Sends messages with database transactions.
 *
 * @example
 * await outbox.transaction(async (tx) => {
 *   await tx.save(order);
 *   await publisher.emit(OrderPlaced, order);
 * });
 */
export class Outbox<Tx = unknown> {
  /** @internal */
  constructor(
    private readonly writer: MessageWriter,
    private readonly operations: OutboxOperations,
    private readonly transactions: Transactions,
  ) {}

  /**
   * Runs `work` in a transaction, which commits when `work` resolves and rolls back when it rejects. What `Publisher`
   * sends meanwhile is part of the transaction, and the handle stops working at its end. Inside another such
   * transaction, or an inbox handler, it joins that one, and a failure then dooms the whole. A publish from code that
   * outlives the commit leaves at once, and one that outlives a rollback fails with `TRANSACTION_ENDED`. Another
   * connection's `Publisher` joins only if it has an outbox on the same pool.
   *
   * @param options.timeoutMs After this long it rolls back and rejects with `TIMEOUT`. Default 300 000; 0 means never.
   */
  async transaction<T>(work: (tx: Tx) => T | Promise<T>, options: { timeoutMs?: number } = {}): Promise<T> {
    const { timeoutMs } = demand(transactionOptions, options, 'outbox.transaction: ');
    return this.transactions.run(
      demand(callable<(tx: unknown) => T>(), work, 'outbox.transaction: work'),
      timeoutMs,
    );
  }

  /**
   * Gives a writer for the transaction that `handle` has open now. Its methods reject with `INVALID_MESSAGE` when
   * there is none, and once that transaction has ended. With pg or Drizzle, do not pass a handle of your own after its
   * transaction has ended: it would stand for the transaction of the connection's next borrower.
   */
  in(handle: Tx): OutboxWriter {
    const tx = this.writer.bind(handle);
    const add = async (request: EnvelopeRequest): Promise<PublishReceipt> => {
      const [placement, options] = splitOptions(request.options);
      const { properties } = await this.writer.add(tx, { ...request, options }, placement);
      return { messageId: properties.messageId as string, correlationId: properties.correlationId as string };
    };
    return {
      send: (queue: unknown, payload: unknown, options?: unknown) =>
        add({ method: 'send', queue, payload, options }),
      emit: (event, payload, options) => add({ method: 'emit', event, payload, options }),
      publish: (exchange, routingKey, payload, options) =>
        add({ method: 'publish', exchange, routingKey, payload, options }),
      cancel: async (scheduleId) => this.writer.cancel(tx, checked(name, scheduleId, 'The scheduleId')),
    };
  }

  /** The backlog, its age, and what is stuck or scheduled. `limit` bounds each list, and is 50 by default. */
  status(options?: { limit?: number }): Promise<OutboxStatus> {
    return this.operations.status(options);
  }

  /** Ends a stuck message's wait for its next try. Gives `false` when no stuck message has that id. */
  retry(id: string): Promise<boolean> {
    return this.operations.retry(id);
  }

  /**
   * Deletes a stuck or scheduled message for good. Gives `false` when none has that id. A try that is already under way
   * may still deliver the message.
   */
  discard(id: string): Promise<boolean> {
    return this.operations.discard(id);
  }
}

const transactionOptions = fields<{ timeoutMs?: number }>({ timeoutMs: duration(0) });
const orderKey = optionParser('a number, or a string of 1 to 255 bytes', (value) =>
  Number.isFinite(value) ? String(value) : name(value, '', []),
);
const epochMs = optionParser('a valid Date', (value) =>
  types.isDate(value) && !Number.isNaN(value.getTime()) ? value.getTime() : undefined,
);

function checked<T>(read: OptionParser<T>, value: unknown, path: string): T {
  const problems: string[] = [];
  const result = read(value, path, problems);
  if (result === undefined) throw refusal('INVALID_MESSAGE', problems.join('; '));
  return result;
}

/** Parts the outbox's own options from those of the message. A `null` is refused: it would silently lose the order or the wait. */
function splitOptions(options: unknown): [Placement, unknown] {
  if (!isObject(options)) return [{}, options];
  const { key, at, scheduleId, ...others } = options;
  if (others.delayMs !== undefined)
    throw refusal('INVALID_MESSAGE', 'The outbox takes no options.delayMs; give at');
  if (scheduleId !== undefined && at === undefined)
    throw refusal('INVALID_MESSAGE', 'options.scheduleId needs at');
  const placement = {
    key: key === undefined ? undefined : checked(orderKey, key, 'options.key'),
    due: at === undefined ? undefined : { atMs: checked(epochMs, at, 'options.at') },
    scheduleId: scheduleId === undefined ? undefined : checked(name, scheduleId, 'options.scheduleId'),
  };
  return [placement, others];
}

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
 * The database transaction of a handler that has the `inbox` option. It is also `ctx.transaction`. A batch has one.
 *
 * @example
 * \@EventHandler(OrderPlaced, { inbox: true })
 * async charge(@MessagePayload() order: Order, @InboxTransaction() tx: EntityManager) {
 *   await tx.insert(Payment, { orderId: order.id });
 * }
 */
export const InboxTransaction: () => ParameterDecorator = createParamDecorator(
  // The factory takes the mark of the context's parameter, which keeps the app's pipes away from it.
  Object.assign(readTransaction, readContext, { isShared: true }),
);
