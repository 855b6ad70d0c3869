import { UnreadableError } from '../../message/errors.js';
import { Fifo } from '../../collections/fifo.js';
import { describeRoute, type MessageContext } from '../../message/message.js';
import { errorText } from '../../logging/text.js';
import { Batcher } from './batcher.js';
import { STRIKES, type SuspectActions } from './crash-loop-detector.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import { type Delivery, MAX_DELIVERY_COUNT } from '../channel/delivery.js';
import type { Failure, Handler } from '../handlers/handler.js';
import { Task, type TaskHost } from './task.js';
import type { ConsumingDeps } from './consuming-deps.js';
import { boundValidation, readPayload } from './read-payload.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { failureOf } from './attempt.js';
import { KeyedLimiter } from './keyed-limiter.js';
import { Settlement } from '../settlement/settlement.js';

/** A delivery whose validation, or that of one before it, is still pending. */
interface Arrival {
  readonly delivery: Delivery;
  isRead: boolean;
}

const SUSPECT_AT = 5;

/** The one path of a queue's deliveries: screen, route, decode, validate, schedule, run, decide, settle. */
export class Pipeline implements TaskHost, SuspectActions {
  readonly settlement: Settlement;
  readonly suspectAt: number;
  private readonly limiter: KeyedLimiter<Task>;
  private readonly arrivals = new Fifo<Arrival>();
  private readonly batchers = new Map<Handler, Batcher<Delivery>>();

  constructor(
    private readonly plan: QueuePlan,
    readonly deps: ConsumingDeps,
    isPulled: boolean = false,
  ) {
    this.settlement = new Settlement(plan, deps, isPulled);
    this.limiter = new KeyedLimiter(plan.concurrency);
    // Replacing a message sends it to the back, so where order matters that waits as long as it safely can.
    const suspectAt = plan.keepsOrder ? MAX_DELIVERY_COUNT : SUSPECT_AT;
    this.suspectAt = plan.queueKind === 'work' && !isPulled ? suspectAt : Infinity;
  }

  accept(delivery: Delivery): void {
    // Never by a copy, which would come straight back to a consumer that is not cancelled.
    if (delivery.consumerChannel.isEnding) return delivery.consumerChannel.release(delivery);
    if (this.suspectAt === Infinity || !this.deps.crashLoops.admit(delivery, this)) this.proceed(delivery);
  }

  proceed(delivery: Delivery): void {
    if (delivery.state !== 'held') return;
    if (delivery.consumerChannel.isEnding) return this.settlement.returnToBroker(delivery);
    let payload: unknown;
    let handler: Handler | undefined;
    try {
      handler = delivery.handler = this.plan.router.find(delivery, this.deps.codecs);
      if (handler) payload = readPayload(delivery, handler, this.deps);
    } catch (error) {
      return this.refuse(delivery, failureOf(error));
    }
    if (!handler) {
      const what = delivery.envelope ? 'its pattern' : describeRoute(delivery);
      return this.refuse(delivery, { kind: 'unhandled', error: `no handler of this queue matches ${what}` });
    }
    if (payload instanceof Promise)
      return this.awaitValidation(delivery, boundValidation(payload, handler, this.deps.deadlines));
    delivery.payload = payload;
    if (this.arrivals.size === 0) this.schedule(delivery, handler);
    else this.arrivals.push({ delivery, isRead: true });
  }

  replace(delivery: Delivery, isSuspect: boolean): Promise<boolean> {
    return this.settlement.replace(delivery, isSuspect);
  }

  park(delivery: Delivery): void {
    const error = `the process ended at least ${STRIKES} times while this was the one suspect message that it ran`;
    const verdict = { kind: 'crash-loop', error } as const;
    void this.settlement.settle(delivery, this.settlement.decide(delivery, verdict));
  }

  async reread(delivery: Delivery): Promise<void> {
    const handler = delivery.handler as Handler;
    try {
      const payload = readPayload(delivery, handler, this.deps);
      delivery.payload =
        payload instanceof Promise ? await boundValidation(payload, handler, this.deps.deadlines) : payload;
    } catch (error) {
      this.refuse(delivery, failureOf(error));
    }
  }

  slotFreed(): void {
    this.limiter.slotFreed();
  }

  keyFreed(key: string): void {
    this.limiter.keyFreed(key);
  }

  /** Hands back the waiting deliveries of sessions that are ending, and lets unfinished batches run. */
  sweep(): void {
    for (const task of this.limiter.takeWaiting()) {
      for (const delivery of task.deliveries)
        if (delivery.consumerChannel.isEnding) this.settlement.returnToBroker(delivery);
      if (task.deliveries.some(({ state }) => state === 'held')) this.limiter.add(task);
    }
    for (const batcher of this.batchers.values()) batcher.flush();
  }

  private awaitValidation(delivery: Delivery, pending: Promise<unknown>): void {
    const arrival = { delivery, isRead: false };
    this.arrivals.push(arrival);
    const advance = (): void => {
      arrival.isRead = true;
      while (this.arrivals.first?.isRead) {
        const next = (this.arrivals.shift() as Arrival).delivery;
        if (next.consumerChannel.isEnding) this.settlement.returnToBroker(next);
        else if (next.state === 'held' && next.handler) this.schedule(next, next.handler);
      }
    };
    pending.then(
      (payload) => {
        delivery.payload = payload;
        advance();
      },
      (error: unknown) => {
        this.refuse(delivery, failureOf(error));
        advance();
      },
    );
  }

  private schedule(delivery: Delivery, handler: Handler): void {
    const { batch, orderBy } = handler.settings;
    if (batch && !delivery.isSuspect) return this.batcherOf(handler, batch).add(delivery);
    let key: string | undefined;
    try {
      key = orderBy && orderKey(orderBy(delivery.payload, this.contextOf(delivery)));
    } catch (cause) {
      return this.refuse(
        delivery,
        failureOf(new UnreadableError('invalid', `orderBy failed: ${errorText(cause)}`)),
      );
    }
    this.limiter.add(new Task(handler, [delivery], key, this));
  }

  private batcherOf(handler: Handler, options: NonNullable<Handler['settings']['batch']>): Batcher<Delivery> {
    let batcher = this.batchers.get(handler);
    if (!batcher) {
      batcher = new Batcher(options, this.deps.clock, (deliveries) =>
        this.limiter.add(new Task(handler, deliveries, undefined, this)),
      );
      this.batchers.set(handler, batcher);
    }
    return batcher;
  }

  /** Ends a delivery that no handler will see. It is claimed meanwhile, so that nothing schedules it. */
  private refuse(delivery: Delivery, failure: Failure): void {
    if (!delivery.claim()) return;
    const { handlers } = this.plan;
    const asked = delivery.message.properties.replyTo
      ? handlers.find(({ kind }) => kind === 'rpc')
      : undefined;
    const { resultPolicy } = delivery.handler ?? asked ?? (handlers[0] as Handler);
    const ctx = this.contextOf(delivery);
    const judged = this.deps.correlation.current.run(ctx, () => resultPolicy.failed(failure, delivery, ctx));
    void Promise.resolve(judged).then((verdict) => {
      if (delivery.state === 'done') return undefined;
      delivery.state = 'held';
      const decision = this.settlement.decide(delivery, verdict);
      this.deps.instrumentations.current?.refused?.(delivery.handler, ctx, decision.kind, failure.error);
      const settling = this.settlement.settle(delivery, decision);
      // Whoever waits for this message goes on now, since parking it may take long.
      delivery.decided();
      return settling;
    });
  }

  private contextOf(delivery: Delivery): MessageContext {
    return new DeliveryContext(delivery, this.deps.correlation, { signal: delivery.consumerChannel.gone });
  }
}

function orderKey(key: unknown): string | undefined {
  if (key === undefined || key === null) return undefined;
  return typeof key === 'object' ? JSON.stringify(key) : String(key as string);
}
