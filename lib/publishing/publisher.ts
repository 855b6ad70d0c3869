import type { EventContract, QueueContract, RpcContract } from '../messages/contracts/contract.js';
import { refusal } from '../primitives/errors.js';
import type { AwaitableObservable } from '../primitives/observables.js';
import type { OptionParser } from '../primitives/option-parser.js';
import { AmqpTransactions, type Transaction } from './amqp-transactions.js';
import {
  type PublishOptions,
  publishOptionsParser,
  type SendOptions,
  sendOptionsParser,
} from './building/publish-options.js';
import type { NestTarget, Target } from './building/targets.js';
import {
  BulkPublish,
  type ContractItem,
  type MatchingPayload,
  type PublishItem,
  type PublishResult,
  type PublishSource,
  type PublishTotals,
} from './bulk-publish.js';
import { dispatch, type FindTransaction, type PublishingDeps, type PublishReceipt } from './dispatcher.js';
import { EagerResult } from './eager-result.js';

type AnyItem = Partial<PublishItem & ContractItem> | undefined;

/**
 * Publishes messages. `send`, `emit` and `publish` are eager: the message goes once, with no subscriber or with
 * many. Success means that the broker confirmed it and did not return it. A failure is a `RabbitError` with
 * `maybeDelivered`, and is logged when nobody observes it.
 *
 * In an inbox handler, a saga's step or `outbox.transaction`, a message joins the database transaction instead. Success
 * then means that its row is written, and the outbox sends it after the commit.
 *
 * @example
 * const Emails = defineQueue<{ to: string }>('emails');
 *
 * class SignUps {
 *   constructor(private readonly publisher: Publisher) {}
 *
 *   async welcome(to: string) {
 *     const { messageId } = await this.publisher.send(Emails, { to });
 *     await this.publisher.send(Emails, { to }, { delayMs: 60_000 });
 *   }
 * }
 */
export class Publisher {
  private readonly transactions: AmqpTransactions;

  /** @internal */
  constructor(private readonly deps: PublishingDeps) {
    this.transactions = new AmqpTransactions(deps);
  }

  /** Puts a job in one queue. A contract's queue is declared on first use; any other must exist. */
  send<In>(
    queue: QueueContract<In, unknown>,
    payload: NoInfer<In>,
    options?: SendOptions,
  ): AwaitableObservable<PublishReceipt>;
  /** Sends a request whose reply goes to the queue `replyTo`, where it outlives this process. */
  send<Request>(
    queue: RpcContract<Request, unknown, unknown, unknown>,
    payload: NoInfer<Request>,
    options: SendOptions & { replyTo: string },
  ): AwaitableObservable<PublishReceipt>;
  send(
    queue: string | NestTarget,
    payload: unknown,
    options?: SendOptions,
  ): AwaitableObservable<PublishReceipt>;
  send(queue: unknown, payload: unknown, options?: SendOptions): AwaitableObservable<PublishReceipt> {
    const resolve = (): Target => this.deps.targets.queue(queue, options?.replyTo);
    return this.start(resolve, payload, options, sendOptionsParser);
  }

  /** Gives each subscribed group a copy of an event. Having no subscriber is not a failure. */
  emit<In>(
    event: EventContract<In, unknown>,
    payload: NoInfer<In>,
    options?: PublishOptions,
  ): AwaitableObservable<PublishReceipt> {
    return this.start(() => this.deps.targets.event(event), payload, options);
  }

  /** Publishes to an existing exchange. Reaching no queue is `UNROUTABLE`, unless `mandatory` is `false`. */
  publish(
    exchange: string,
    routingKey: string,
    payload: unknown,
    options?: PublishOptions,
  ): AwaitableObservable<PublishReceipt> {
    return this.start(() => this.deps.targets.route(exchange, routingKey), payload, options);
  }

  /**
   * Publishes all that `source` gives, pulling only as fast as the broker confirms, and emits a result for each.
   * The result is cold. Awaiting it gives the totals, or rejects with a `PublishAllError` if any message failed.
   */
  publishAll(source: PublishSource): AwaitableObservable<PublishResult, PublishTotals>;
  /**
   * The same for items that name a contract. Each is validated and declared as by `send` or `emit`.
   *
   * @example
   * await publisher.publishAll(users.map(({ email }) => ({ contract: Emails, payload: { to: email } })));
   */
  publishAll<Item extends ContractItem>(
    source: PublishSource<Item & NoInfer<MatchingPayload<Item>>>,
  ): AwaitableObservable<PublishResult<Item>, PublishTotals>;
  publishAll(source: PublishSource<AnyItem>): AwaitableObservable<PublishResult<any>, PublishTotals> {
    const { clock, targets, bufferLimit } = this.deps;
    return new BulkPublish(source, {
      clock,
      publish: (item, observer) => {
        const hasRoute = item?.contract === undefined;
        const resolve = (): Target => {
          if (!hasRoute) return targets.destination(item.contract, 'queue', 'event');
          if (item?.exchange !== undefined) return targets.route(item.exchange, item.routingKey);
          throw refusal('INVALID_MESSAGE', 'An item needs a contract, or an exchange and a routingKey');
        };
        const parser = hasRoute ? publishOptionsParser : sendOptionsParser;
        dispatch(this.deps, resolve, item?.payload, item?.options, parser, observer, false);
      },
      isCrowded: () => bufferLimit.isHalfFull,
    });
  }

  /**
   * Commits the messages that `work` adds in one AMQP transaction when it returns, and none of them when it throws.
   * The broker does not make a commit atomic across queues: see `maybeDelivered` on a failure. Some messages may
   * arrive when a queue refuses one, a key matches no binding, or the connection is lost during the commit.
   */
  transaction<T>(work: (transaction: Transaction) => T | PromiseLike<T>): Promise<T> {
    return this.transactions.run(work);
  }

  /** @internal */
  joinTransactions(find: FindTransaction): void {
    this.deps.findTransaction = find;
  }

  private start(
    resolve: () => Target,
    payload: unknown,
    options: unknown,
    parser: OptionParser<SendOptions> = publishOptionsParser,
  ): AwaitableObservable<PublishReceipt> {
    const result = new EagerResult<PublishReceipt>(this.deps.log, this.deps.clock);
    dispatch(this.deps, resolve, payload, options, parser, result);
    return result;
  }
}
