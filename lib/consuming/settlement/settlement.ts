import { backoffDelay, DEFAULT_BACKOFF } from '../../options/backoff.js';
import type { MessageProperties } from '../../message/message.js';
import { cutToBytes, errorText } from '../../logging/text.js';
import { sleep } from '../../async/waiting.js';
import { type QueueRoute, routeInto, waitRoute } from '../../topology/side-queues.js';
import { carriesItsHistory, type CopyChanges, copyProperties, MAX_POISON_ERROR_BYTES } from './copy.js';
import { ACK, decide, type Decision, PACE_MS } from './decision.js';
import type { Delivery } from '../channel/delivery.js';
import { describeDelivery, reportFailure } from './failure-report.js';
import { Outcome } from '../../message/outcome.js';
import type { Failure } from '../handlers/handler.js';
import type { ConsumingDeps } from '../pipeline/consuming-deps.js';
import type { QueuePlan } from '../handlers/queue-plan.js';

type CopyRoute = Omit<QueueRoute, 'queue'>;

const NO_RETRY = { maxAttempts: 1, delaysMs: [] } as const;
const COPY_BACKOFF = { ...DEFAULT_BACKOFF, initialMs: 500 };
/** For a copy that is only a precaution, and whose original can be handled or handed back instead. */
export const QUICK_COPY_MS = 2000;

/** The one place where a queue's deliveries are settled. An original is acked only once its copy is safe. */
export class Settlement {
  constructor(
    private readonly plan: QueuePlan,
    private readonly deps: ConsumingDeps,
    private readonly isPulled: boolean,
  ) {}

  /** Decides, and logs a failure. */
  decide(delivery: Delivery, verdict: Outcome | Failure): Decision {
    if (verdict === Outcome.ack()) return ACK;
    const { plan, deps, isPulled } = this;
    const retry = delivery.handler?.settings.retry ?? NO_RETRY;
    const decision = decide(verdict, {
      attemptsUsed: delivery.attemptsUsed,
      retry,
      queueKind: plan.queueKind,
      isPulled,
    });
    reportFailure(
      deps.log,
      deps.redactPayload,
      plan,
      delivery,
      verdict instanceof Outcome ? undefined : verdict,
      decision,
    );
    return decision;
  }

  /** The first decision stands. Returns a promise when it takes time to carry out; that never rejects. */
  settle(delivery: Delivery, decision: Decision): Promise<void> | undefined {
    if (!delivery.claim()) return undefined;
    switch (decision.kind) {
      case 'ack':
        delivery.consumerChannel.ack(delivery);
        return undefined;
      case 'reject':
        delivery.consumerChannel.reject(delivery, false);
        return undefined;
      case 'requeue':
      case 'retry':
        return this.requeue(delivery);
      case 'republish':
        return this.republish(delivery, decision);
      case 'poison':
        return this.poison(delivery, decision);
    }
  }

  /** Returns a delivery that was not handled, and spends no attempt. */
  returnToBroker(delivery: Delivery): void {
    if (!delivery.claim()) return;
    if (!delivery.mustBeCopied || this.plan.queueKind !== 'work')
      return delivery.consumerChannel.release(delivery);
    void this.replace(delivery, delivery.isSuspect).then(
      (isReplaced) => isReplaced || delivery.consumerChannel.release(delivery),
    );
  }

  /** Puts an uncounted copy at the back of the queue, in one try. Resolves with whether that worked. */
  async replace(delivery: Delivery, isSuspect: boolean): Promise<boolean> {
    try {
      const properties = copyProperties(delivery, { attemptsUsed: delivery.attemptsUsed, isSuspect });
      await this.copy(delivery, routeInto(delivery.queue, this.plan.origin), properties, QUICK_COPY_MS);
      return true;
    } catch {
      return false;
    }
  }

  private async requeue(delivery: Delivery): Promise<void> {
    const { consumerChannel } = delivery;
    await this.deps.clock.sleep(PACE_MS, consumerChannel.ending, delivery.queue);
    if (delivery.mustBeCopied && this.plan.queueKind === 'work') {
      await this.copyUntilSafe(delivery, routeInto(delivery.queue, this.plan.origin), {
        attemptsUsed: delivery.attemptsUsed,
      });
    } else if (consumerChannel.isEnding) consumerChannel.release(delivery);
    else consumerChannel.reject(delivery, true);
  }

  private async republish(delivery: Delivery, decision: Decision & { kind: 'republish' }): Promise<void> {
    const { delayMs, attemptsUsed } = decision;
    if (!fitsHistory(delivery, decision)) {
      const error = 'its headers leave no room to count attempts';
      this.deps.log.error(`Cannot retry ${describeDelivery(delivery)}: ${error}. Next: treated as poison.`);
      return this.poison(delivery, { kind: 'poison', reason: 'attempts-exhausted', error, attemptsUsed });
    }
    const route = waitRoute(delivery.queue, delayMs, this.plan.origin);
    if (await this.copyUntilSafe(delivery, route, decision)) {
      this.deps.notify({ type: 'republished', ...identify(delivery), delayMs });
    }
  }

  private async poison(delivery: Delivery, decision: Decision & { kind: 'poison' }): Promise<void> {
    const { poison } = this.plan;
    if (typeof poison === 'string') delivery.consumerChannel.ack(delivery);
    else {
      const route = { ...poison, routingKey: poison.routingKey ?? delivery.routingKey };
      if (
        !(await this.copyUntilSafe(delivery, route, {
          attemptsUsed: decision.attemptsUsed,
          poison: decision,
        }))
      )
        return;
    }
    const error = cutToBytes(decision.error, MAX_POISON_ERROR_BYTES);
    this.deps.notify({ type: 'poisoned', ...identify(delivery), reason: decision.reason, error });
  }

  /** While the copy fails, the original stays unacked, and so with the broker. The handler does not run again. */
  private async copyUntilSafe(delivery: Delivery, route: CopyRoute, changes: CopyChanges): Promise<boolean> {
    const { consumerChannel } = delivery;
    for (let failures = 1; !consumerChannel.gone.aborted; failures++) {
      try {
        await this.copy(delivery, route, copyProperties(delivery, changes), this.deps.publishTimeoutMs);
        return true;
      } catch (error) {
        if (consumerChannel.gone.aborted) break;
        const delayMs = backoffDelay(COPY_BACKOFF, failures);
        const next = consumerChannel.isEnding ? 'handed back' : `another try in ${delayMs} ms`;
        const what = `The copy of ${describeDelivery(delivery)} failed, so the original stays with the broker`;
        this.deps.log.error(`${what}: ${errorText(error)}. Next: ${next}.`);
        await sleep(delayMs, consumerChannel.ending);
        if (consumerChannel.isEnding) break;
      }
    }
    consumerChannel.release(delivery);
    return false;
  }

  private copy(
    delivery: Delivery,
    route: CopyRoute,
    properties: MessageProperties,
    timeoutMs: number,
  ): Promise<void> {
    const { exchange, routingKey, needs } = route;
    return new Promise((resolve, reject) => {
      this.deps.copies.submit({
        message: { exchange, routingKey, body: delivery.message.body, properties, mandatory: true },
        needs,
        timeoutMs,
        signal: delivery.consumerChannel.gone,
        done: (error) => (error ? reject(error) : resolve(delivery.consumerChannel.ack(delivery))),
      });
    });
  }
}

function fitsHistory(delivery: Delivery, changes: CopyChanges): boolean {
  try {
    return carriesItsHistory(copyProperties(delivery, changes));
  } catch {
    return false;
  }
}

function identify(delivery: Delivery): {
  queue: string;
  handler?: string;
  messageId?: string;
  attempt: number;
} {
  const { queue, handler, message, attemptsUsed } = delivery;
  return {
    queue,
    handler: handler?.name,
    messageId: message.properties.messageId,
    attempt: attemptsUsed + 1,
  };
}
