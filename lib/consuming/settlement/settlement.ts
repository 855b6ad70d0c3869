import { exchangeDeclaration, type Origin, queueBinding } from '../../broker/topology/declaration.js';
import { deferredIndexOf, routeInto, waitRoute } from '../../broker/topology/side-queues.js';
import { Header } from '../../messages/message.js';
import { errorText, hasCode, ignore, isTransient } from '../../primitives/errors.js';
import { cutToBytes } from '../../primitives/logging/text.js';
import { type Delivery, MAX_DELIVERY_COUNT } from '../channel/delivery.js';
import { rejectExchangeName, timeIn } from '../channel/message-history.js';
import type { Handler } from '../handlers/handler.js';
import { type QueuePlan, replayRoute } from '../handlers/queue-plan.js';
import type { ConsumingDeps } from './consuming-deps.js';
import { Copier, type CopyRoute, exceededFrameBytes } from './copier.js';
import { type CopyChanges, MAX_POISON_ERROR_BYTES, UncountableError } from './copy.js';
import { DeadLetterCheck } from './dead-letter-check.js';
import { ACK, type Decision, PACE_MS, type Parking, type Retry } from './decision.js';
import { describeDelivery } from './failure-report.js';
import type { StallDetector } from './stall-detector.js';

export interface SettlementHost {
  readonly plan: QueuePlan;
  readonly deps: ConsumingDeps;
  /** The queue's present name. The broker names a temporary queue anew on each connection. */
  readonly queue: string;
  /** The handlers and their queue, for the log. */
  readonly subject: string;
  /** A pulled message has no handler that could run again. */
  readonly isPulled: boolean;
  readonly stalls: StallDetector;
  /** Schedules a delivery once more, because a full queue refused its copy. */
  proceed(delivery: Delivery): void;
}

/** The deadline of a copy that is only a precaution, and whose original can be handled or requeued instead. */
export const QUICK_COPY_MS = 2000;
/** This close to RabbitMQ's default delivery limit of 20, a late message is better than another redelivery. */
const CRITICAL_DELIVERY_COUNT = 15;

/** The one place where a queue's deliveries are settled. An original is acked only once its copy is safe. */
export class Settlement {
  private readonly copier: Copier;
  private readonly rejectExchange: string | undefined;
  private readonly deadLetterCheck: DeadLetterCheck | undefined;
  private lastRetry:
    { readonly queue: string; readonly delayMs: number; readonly route: CopyRoute } | undefined;

  constructor(private readonly host: SettlementHost) {
    const { queue, queueKind, deadLetterExchange } = host.plan;
    this.copier = new Copier(host.deps, host.stalls);
    this.rejectExchange = queueKind === 'work' ? rejectExchangeName(queue) : undefined;
    // The default exchange, whose name is empty, always exists.
    if (deadLetterExchange) this.deadLetterCheck = new DeadLetterCheck(deadLetterExchange, host.deps);
  }

  /** Whether this is the copy of a rejected message, which came only to be dead-lettered under its first key. */
  isRejected({ message }: Delivery): boolean {
    return message.exchange === this.rejectExchange;
  }

  /** The first decision stands. Returns a promise when it takes time to carry out, which never rejects. */
  settle(delivery: Delivery, decision: Decision, handler?: Handler): Promise<void> | undefined {
    const { kind } = decision;
    if (kind === 'ack' || (kind === 'reject' && !this.deadLetterCheck && !this.wouldLoseItsKey(delivery))) {
      if (!delivery.claim()) return undefined;
      if (kind === 'ack') delivery.consumerChannel.ack(delivery);
      else delivery.consumerChannel.reject(delivery, false);
      return undefined;
    }
    const carryOut = (): Promise<void> => {
      if (decision.kind === 'republish') return this.republish(delivery, decision, handler);
      if (decision.kind === 'poison') return this.park(delivery, decision, handler);
      return kind === 'reject' ? this.reject(delivery, handler) : this.requeue(delivery);
    };
    return delivery.claimWhile(carryOut).then((isHeld) => (isHeld ? this.host.proceed(delivery) : undefined));
  }

  /** Returns a delivery that was not handled to the broker, and spends no attempt. */
  returnToBroker(delivery: Delivery): void {
    const release = (): void => {
      if (delivery.claim()) delivery.consumerChannel.release(delivery);
    };
    if (!this.returnsByCopy(delivery)) return release();
    void this.replace(delivery, delivery.isSuspect).then(release);
  }

  /** Tries once to put an uncounted copy at the back of the queue. If that fails, the delivery is still held. */
  async replace(delivery: Delivery, isSuspect: boolean, crashCount?: number): Promise<void> {
    const { queue, attemptsUsed, deliveryCount } = delivery;
    const copyAfter = (delayMs: number): Promise<void> => {
      const route = waitRoute(queue, delayMs, this.host.plan.origin);
      return this.copier.once(delivery, route, { attemptsUsed, isSuspect, crashCount }, QUICK_COPY_MS);
    };
    const copyLater = (error: unknown): Promise<void> | undefined =>
      isFull(error) && deliveryCount >= CRITICAL_DELIVERY_COUNT ? copyAfter(PACE_MS) : undefined;
    // After a failure, the caller handles the original or requeues it.
    await delivery.claimWhile(() => copyAfter(0).catch(copyLater).catch(ignore));
  }

  /** Tries once to move a delivery to a deferred queue, by an uncounted copy. After an error, which it gives, the delivery is still held. */
  async defer(delivery: Delivery, route: CopyRoute): Promise<unknown> {
    const changes = { attemptsUsed: delivery.attemptsUsed, deferral: this.expiryOf(delivery) };
    let failure: unknown;
    await delivery.claimWhile(() =>
      this.copier.once(delivery, route, changes, this.host.deps.publishTimeoutMs).catch((error: unknown) => {
        failure = exceededFrameBytes(error) === undefined ? error : new RangeError(errorText(error));
      }),
    );
    return failure;
  }

  /** Only the work queue has the dead-letter exchange, so a deferred copy that must reach it carries its expiry in a header. */
  endIfExpired(delivery: Delivery): boolean {
    const { plan, deps } = this.host;
    const expiresAt = timeIn(delivery.ownHeaders[Header.expiryTime]);
    if (expiresAt === undefined || expiresAt > deps.clock.delays().now()) return false;
    void this.settle(delivery, plan.deadLetters ? { kind: 'reject' } : ACK);
    return true;
  }

  /** No client can tell how long a message has been in its queue, so its time starts again and never ends early. */
  private expiryOf({ message }: Delivery): CopyChanges['deferral'] {
    const { plan, deps } = this.host;
    const ttlMs = Math.min(Number(message.properties.expiration ?? Infinity), plan.messageTtlMs ?? Infinity);
    if (!Number.isFinite(ttlMs)) return {};
    if (!plan.deadLetters) return { expiration: String(ttlMs) };
    return { expiryTime: new Date(deps.clock.delays().now() + ttlMs).toISOString() };
  }

  /** Returning such a delivery to the broker would count against it, so a copy has to take its place. */
  private returnsByCopy({ wasMarked, deliveryCount }: Delivery): boolean {
    return (wasMarked || deliveryCount >= MAX_DELIVERY_COUNT) && this.host.plan.queueKind === 'work';
  }

  private async requeue(delivery: Delivery): Promise<void> {
    const { consumerChannel, queue, attemptsUsed } = delivery;
    const { plan, deps, isPulled } = this.host;
    await deps.clock.delays(queue).sleep(PACE_MS, consumerChannel.ending);
    if (this.returnsByCopy(delivery)) {
      const route = routeInto(queue, plan.origin);
      const givesUp = isPulled ? undefined : isFull;
      const { end } = await this.copier.untilStored(delivery, route, { attemptsUsed }, givesUp);
      if (end === 'refused') delivery.retryInPlace(attemptsUsed);
    } else if (consumerChannel.isEnding) consumerChannel.release(delivery);
    else consumerChannel.reject(delivery, true);
  }

  private async republish(delivery: Delivery, decision: Retry, handler?: Handler): Promise<void> {
    const { delayMs, attemptsUsed, headers } = decision;
    const { deps, isPulled, stalls } = this.host;
    // A full work queue gets room only when messages are handled, so the retry runs here instead. A full wait queue
    // usually empties by itself, unless the work queue is full too, which shows as a stall.
    const dueAt = deps.clock.elapsed() + delayMs;
    const mustRunHere = (): boolean =>
      delayMs === 0 || (stalls.cause !== undefined && deps.clock.elapsed() >= dueAt);
    const givesUp = (error: unknown): boolean =>
      isFull(error)
        ? !isPulled && mustRunHere()
        : error instanceof UncountableError || exceededFrameBytes(error) !== undefined;
    const route = this.retryRoute(delivery.queue, delayMs);
    const result = await this.copier.untilStored(
      delivery,
      route,
      { attemptsUsed, headers, isRetry: true },
      givesUp,
    );
    if (result.end === 'stored')
      deps.notify({ type: 'republished', ...identify(delivery, handler), delayMs });
    if (result.end !== 'refused') return;
    if (isFull(result.error)) delivery.retryInPlace(attemptsUsed, headers);
    else await this.parkUncountable(delivery, attemptsUsed, handler);
  }

  /** A route is built from several declarations, and most retries in a row take the same one. */
  private retryRoute(queue: string, delayMs: number): CopyRoute {
    if (this.lastRetry?.queue !== queue || this.lastRetry.delayMs !== delayMs)
      this.lastRetry = { queue, delayMs, route: waitRoute(queue, delayMs, this.host.plan.origin) };
    return this.lastRetry.route;
  }

  private parkUncountable(delivery: Delivery, attemptsUsed: number, handler?: Handler): Promise<void> {
    const error = 'its headers leave no room to count attempts';
    const { log } = this.host.deps;
    log.error(`Cannot retry ${describeDelivery(delivery)}: ${error}. Next: treated as poison.`);
    return this.park(delivery, { reason: 'attempts-exhausted', error, attemptsUsed }, handler);
  }

  private async park(delivery: Delivery, parking: Parking, handler?: Handler): Promise<void> {
    const { plan, deps } = this.host;
    const { reason, attemptsUsed } = parking;
    if (typeof plan.poison === 'string') delivery.consumerChannel.ack(delivery);
    else {
      const route = { ...plan.poison, routingKey: plan.poison.routingKey ?? delivery.routingKey };
      const changes = { attemptsUsed, poison: parking, replayQueue: replayRoute(plan)?.queue };
      const { end } = await this.copier.untilStored(delivery, route, changes);
      if (end !== 'stored') return;
    }
    const error = cutToBytes(parking.error, MAX_POISON_ERROR_BYTES);
    deps.notify({ type: 'poisoned', ...identify(delivery, handler), reason, error });
  }

  private async reject(delivery: Delivery, handler?: Handler): Promise<void> {
    const obstacle = await this.deadLetterCheck?.findObstacle();
    const canPark = typeof this.host.plan.poison !== 'string';
    // Where poison is discarded, an exchange that may exist is the message's better chance.
    if (obstacle && (canPark || obstacle.isMissing))
      return this.parkRejected(delivery, `it was rejected, but ${obstacle.cause}`, handler);
    if (this.wouldLoseItsKey(delivery)) return this.rejectUnderFirstKey(delivery, handler);
    delivery.consumerChannel.reject(delivery, false);
  }

  private wouldLoseItsKey(delivery: Delivery): boolean {
    if (this.isRejected(delivery)) return false;
    const { routingKey, message } = delivery;
    const { queueKind, hasDeadLetterKey } = this.host.plan;
    // A deferred queue has no dead-letter exchange, so the message must go back to its work queue in any case.
    if (deferredIndexOf(delivery.queue, message.routingKey) !== undefined) return true;
    return routingKey !== message.routingKey && queueKind === 'work' && !hasDeadLetterKey;
  }

  private async rejectUnderFirstKey(delivery: Delivery, handler?: Handler): Promise<void> {
    const { queue, routingKey, attemptsUsed } = delivery;
    const { plan, deps } = this.host;
    const route = rejectRoute(queue, routingKey, plan.origin);
    const isLasting = (error: unknown): boolean => !isTransient(error);
    const result = await this.copier.untilStored(delivery, route, { attemptsUsed }, isLasting);
    if (result.end !== 'refused') return;
    const error = `it was rejected, but cannot be dead-lettered under its first key "${routingKey}": ${errorText(result.error)}`;
    if (typeof plan.poison !== 'string') return this.parkRejected(delivery, error, handler);
    const next = "dead-lettered under the queue's name";
    deps.log.error(`Cannot reject ${describeDelivery(delivery)} as asked: ${error}. Next: ${next}.`);
    delivery.consumerChannel.reject(delivery, false);
  }

  private parkRejected(delivery: Delivery, error: string, handler?: Handler): Promise<void> {
    const { plan, deps } = this.host;
    const next = typeof plan.poison === 'string' ? 'discarded' : 'parked as poison';
    deps.log.error(`Cannot reject ${describeDelivery(delivery)} as asked: ${error}. Next: ${next}.`);
    const details = { handler: handler?.name };
    const attemptsUsed = delivery.attemptsUsed + 1;
    return this.park(delivery, { reason: 'handler', error, details, attemptsUsed }, handler);
  }
}

/** A queue with `x-overflow: reject-publish` answers with a nack while it is full. */
function isFull(error: unknown): boolean {
  return hasCode(error, 'NACKED');
}

type Identity = { queue: string; handler?: string; messageId?: string; attempt: number };

function identify({ queue, message, attemptsUsed }: Delivery, handler?: Handler): Identity {
  return {
    queue,
    handler: handler?.name,
    messageId: message.properties.messageId,
    attempt: attemptsUsed + 1,
  };
}

/**
 * A dead letter keeps the routing key with which it last entered the queue, and after a retry or a replay that is the
 * queue's name. A fanout exchange that is bound to this one queue lets a copy enter with any key. The exchange is
 * auto-deleted, so it goes when the queue does.
 */
function rejectRoute(queue: string, routingKey: string, { owner, mode }: Origin): CopyRoute {
  const exchange = rejectExchangeName(queue);
  const needs = [
    exchangeDeclaration(exchange, { type: 'fanout', autoDelete: true }, 'type', { owner, mode }),
    queueBinding(queue, exchange, '', { owner, mode }),
  ];
  return { exchange, routingKey, needs };
}
