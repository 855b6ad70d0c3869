import { deferredQueueNames, deferredRoute, type QueueRoute } from '../../broker/topology/side-queues.js';
import { Header } from '../../messages/message.js';
import { onAbort, Semaphore } from '../../primitives/async.js';
import type { Timer } from '../../primitives/clock.js';
import { errorText, hasCode, ignore } from '../../primitives/errors.js';
import type { Delivery } from '../channel/delivery.js';
import type { Handler } from '../handlers/handler.js';
import type { AttachedConsumer, StageHost } from '../pipeline/stage.js';
import { BacklogWatch } from './backlog-watch.js';
import { BURST_QUEUE, BusyKeys } from './busy-keys.js';
import type { DeferredQueues } from './deferred-queues.js';

/** The deliveries of the work queue that wait for a slot. */
export interface WorkLine {
  readonly waiting: number;
  /** A sorted delivery is handled here. */
  stay(delivery: Delivery): void;
  takeUnsorted(): Delivery[];
}

const LOOK_MS = 1000;
/** The prefetch of the second consumer: until it finds a busy key, and while it moves that key's messages. */
const [SCOUTING, MOVING] = [16, 512];
const MAX_MOVING_BYTES = 32 * 1024 * 1024;
const PAUSE_AFTER_FAILURE_MS = 5000;
const PAUSE_AFTER_REFUSAL_MS = 300_000;

/**
 * Moves the messages of busy keys to the deferred queues, while the work queue's backlog is long. The consumer's own
 * prefetch would allow only a few copies at a time, so a second consumer reads ahead meanwhile.
 */
export class BacklogSorter {
  /** Why the broker has refused the last copy, if that will not pass by itself. */
  refusal: string | undefined;
  private readonly watch: BacklogWatch;
  private readonly keys = new BusyKeys();
  private readonly routes: readonly QueueRoute[];
  private readonly reads: Semaphore;
  private consumer: AttachedConsumer | undefined;
  private readAhead: { readonly prefetch: number; readonly cancel: Promise<() => void> } | undefined;
  /** Set from a delivery until the look that follows it has ended. */
  private timer: Timer | undefined;
  /** `was-long`: nothing has arrived since the look that found it long, so that finding may be old. */
  private backlog: 'short' | 'long' | 'was-long' = 'short';
  private sinceLook = { arrived: 0, busy: 0 };
  private sorting: number = 0;
  private pausedUntil: number = -Infinity;
  private hasLoggedKey: boolean = false;

  constructor(
    private readonly host: StageHost,
    private readonly queues: DeferredQueues,
    private readonly line: WorkLine,
  ) {
    const { queue, origin, concurrency } = host.plan;
    this.watch = new BacklogWatch(host);
    this.routes = deferredQueueNames(queue).map((name) => deferredRoute(name, host.plan.spec, origin));
    this.reads = new Semaphore(concurrency);
  }

  get isDeferring(): boolean {
    return (this.readAhead?.prefetch ?? 0) > SCOUTING;
  }

  attached(consumer: AttachedConsumer): void {
    const { ending } = consumer.consumerChannel;
    if (ending.aborted) return;
    // After its queue was deleted, the last consumer's channel is still open here, and its look may be pending.
    this.startOver(consumer);
    onAbort(ending, () => (this.consumer === consumer ? this.startOver(undefined) : undefined));
    this.watch.begin();
    if (consumer.consumerChannel.active.count > 0) this.lookSoon();
  }

  /** Sees each delivery of the work queue. With `true`, it moves the delivery or gives it to the line. */
  takes(delivery: Delivery): boolean {
    this.sinceLook.arrived++;
    if (!this.timer) {
      this.watch.begin();
      this.lookSoon();
    }
    if (this.backlog !== 'long') return false;
    void this.sort(delivery);
    return true;
  }

  private startOver(consumer: AttachedConsumer | undefined): void {
    this.timer?.cancel();
    this.consumer = consumer;
    this.readAhead = this.timer = undefined;
    this.backlog = 'short';
  }

  private get mayMove(): boolean {
    const { readiness, clock } = this.host.deps;
    return this.queues.isConsuming && readiness.isOpen && clock.delays().elapsed() >= this.pausedUntil;
  }

  private get isLineFull(): boolean {
    return this.line.waiting >= this.host.plan.prefetch + SCOUTING;
  }

  private lookSoon(): void {
    const { consumer } = this;
    if (!consumer) return;
    this.timer?.cancel();
    this.timer = this.host.deps.clock
      .delays()
      .after(LOOK_MS, () => void this.look(consumer))
      .unref();
  }

  private async look(consumer: AttachedConsumer): Promise<void> {
    const held = this.line.waiting + this.sorting;
    const isLong =
      this.mayMove && (await this.watch.isLong(held, this.backlog !== 'short').catch(() => false));
    if (consumer !== this.consumer) return;
    const { arrived, busy } = this.sinceLook;
    this.sinceLook = { arrived: 0, busy: 0 };
    if (this.watch.depth === 0) this.keys.clear();
    if (!isLong || busy === 0) this.readAheadBy(isLong ? SCOUTING : 0);
    this.backlog = isLong ? 'long' : 'short';
    if (isLong) for (const delivery of this.line.takeUnsorted()) void this.sort(delivery);
    if (arrived + this.sorting > 0) return this.lookSoon();
    this.timer = undefined;
    if (isLong) this.backlog = 'was-long';
  }

  private readAheadBy(prefetch: number): void {
    const { consumer, readAhead } = this;
    const { queue, options } = this.host.plan;
    if (!consumer || prefetch === (readAhead?.prefetch ?? 0)) return;
    void readAhead?.cancel.then((cancel) => cancel());
    // The first consumer hears of a deleted queue too, and an exclusive one allows no second.
    const consume = async (): Promise<() => void> =>
      options.exclusive ? ignore : consumer.alsoConsume({ queue, prefetch });
    this.readAhead = prefetch > 0 ? { prefetch, cancel: consume().catch(() => ignore) } : undefined;
  }

  private async sort(delivery: Delivery): Promise<void> {
    this.sorting++;
    const route = await this.reads.run(() => this.routeOf(delivery));
    if (route && this.mayMove && !delivery.consumerChannel.isEnding) await this.move(delivery, route);
    this.sorting--;
    if (!route || this.mayMove || !delivery.isHeld) return this.line.stay(delivery);
    // Nothing can move for now, so what was read ahead goes back for the other instances.
    this.backlog = 'short';
    this.readAheadBy(0);
    if (this.isLineFull) this.host.settlement.returnToBroker(delivery);
    else this.line.stay(delivery);
  }

  private async routeOf(delivery: Delivery): Promise<QueueRoute | undefined> {
    const { message, consumerChannel } = delivery;
    // A copy would lose what is known about the suspect of a crash loop.
    if (delivery.wasMarked || delivery.ownHeaders[Header.crashCount] !== undefined) return undefined;
    const key = await this.host.peek(delivery, (handler) => this.keyOf(delivery, handler));
    if (key === undefined || consumerChannel.isEnding) return undefined;
    // An urgent message does not wait behind its key's ordinary ones.
    const index = this.keys.place(`${message.properties.priority ?? 0} ${key}`);
    // What was read ahead and finds no room here must not be kept from the other instances.
    if (index === undefined) return this.isLineFull ? this.routes[BURST_QUEUE] : undefined;
    this.sinceLook.busy++;
    if (this.backlog === 'long' && !this.isDeferring && this.mayMove) {
      const fitting = Math.floor(MAX_MOVING_BYTES / message.body.length);
      this.readAheadBy(Math.max(Math.min(fitting, MOVING), SCOUTING + 1));
    }
    return this.routes[index];
  }

  /** Gives `undefined` for a handler without `fairBy`, whose messages never move. */
  private keyOf(delivery: Delivery, { name, settings: { fairBy } }: Handler): string | undefined {
    if (!fairBy) return undefined;
    try {
      const key: unknown = fairBy(delivery.payload, this.host.contextOf(delivery)) ?? '';
      if (key instanceof Promise) {
        key.catch(ignore);
        throw new TypeError('it must give a key, and gave a promise');
      }
      return typeof key === 'object' ? JSON.stringify(key) : String(key as string);
    } catch (error) {
      if (!this.hasLoggedKey)
        this.host.deps.log.error(
          `The fairBy of ${name} failed: ${errorText(error)}. Next: all messages for which it fails share one key.`,
        );
      this.hasLoggedKey = true;
      return '';
    }
  }

  private async move(delivery: Delivery, route: QueueRoute): Promise<void> {
    const { settlement, deps, subject } = this.host;
    const error = await settlement.defer(delivery, route);
    if (error === undefined) this.refusal = undefined;
    // A message whose headers leave no room for ours says nothing about the next one.
    if (error === undefined || error instanceof RangeError || delivery.consumerChannel.isEnding) return;
    if (this.mayMove) {
      const isRefusal = hasCode(error, 'ACCESS_REFUSED');
      if (isRefusal) this.refusal = errorText(error);
      const pauseMs = isRefusal ? PAUSE_AFTER_REFUSAL_MS : PAUSE_AFTER_FAILURE_MS;
      this.pausedUntil = deps.clock.delays().elapsed() + pauseMs;
      const next = `messages are handled in the queue's order for ${pauseMs / 1000} s`;
      deps.log.warn(`${subject} cannot defer to "${route.queue}": ${errorText(error)}. Next: ${next}.`);
    }
  }
}
