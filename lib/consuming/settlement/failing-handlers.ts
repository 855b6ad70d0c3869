import type { Channel } from '../../broker/port.js';
import { failingFlagQueue } from '../../broker/topology/signal-queues.js';
import type { MessageContext } from '../../messages/message.js';
import { cleanScope } from '../../primitives/async-context.js';
import { errorText } from '../../primitives/logging/text.js';
import { ignore, MAX_DELAY_MS } from '../../primitives/waiting.js';
import type { Handler } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { delaysInUse } from '../handlers/retry-settings.js';
import { MAX_POISON_ERROR_BYTES } from './copy.js';
import { type FailedAttempt, FailureStreak } from './failure-streak.js';
import type { SettlementDeps } from './settlement-deps.js';

/** A handler that fails on every message, as when something that it depends on is down. */
export interface FailingHandler {
  readonly handler: string;
  /** Its first failure since its last success, as an ISO 8601 time. */
  readonly since: string;
  /** The text of its latest failure. */
  readonly error: string;
}

interface Outage {
  readonly queue: string;
  /** Ends the outage when the handler gets no more messages, since another instance has taken them. */
  readonly lapse: NodeJS.Timeout;
  error: string;
}

/** An outage lapses this long after a retry should have come. */
const LAPSE_MS = 900_000;

/** Knows which of a queue's handlers are failing, and tells the log, the monitor and the broker. */
export class FailingHandlers {
  private readonly streaks = new Map<Handler, FailureStreak>();
  private readonly outages = new Map<Handler, Outage>();
  private readonly flag: FailingFlag;
  private isStopped: boolean = false;

  constructor(
    private readonly plan: QueuePlan,
    private readonly deps: SettlementDeps,
  ) {
    this.flag = new FailingFlag(plan, deps);
  }

  includes(handler: Handler): boolean {
    return this.outages.has(handler);
  }

  get isEmpty(): boolean {
    return this.outages.size === 0;
  }

  list(): FailingHandler[] {
    return [...this.outages].map(([handler, { error }]) => {
      const since = new Date(this.streakOf(handler).since).toISOString();
      return { handler: handler.name, since, error };
    });
  }

  succeeded(handler: Handler, ctx: MessageContext): void {
    if (this.outages.size > 0) this.end(handler, 'an attempt has succeeded');
    this.streakOf(handler).succeeded(ctx, this.deps.clock.delays().now());
  }

  /**
   * Gives the time at which the handler was last known to be failing, unless it has succeeded since. The message brings
   * that time from other instances, so one that has just started or gets few messages need not find out by itself.
   */
  failed(handler: Handler, attempt: FailedAttempt): number | undefined {
    const now = this.deps.clock.delays().now();
    const streak = this.streakOf(handler);
    const showsOutage = streak.failed(attempt, now);
    if (!showsOutage && !this.includes(handler)) {
      const told = attempt.delivery.failures?.outageAt;
      return told !== undefined && told > streak.succeededAt ? Math.min(told, now) : undefined;
    }
    const error = this.deps.log.redactor.excerpt(errorText(attempt.error), MAX_POISON_ERROR_BYTES);
    // A timer or a channel that began in the attempt's async context would keep its message from being freed.
    if (!this.isStopped)
      cleanScope().runInAsyncScope(() => this.note(handler, attempt.delivery.queue, error));
    return now;
  }

  /** While the consumer is stopped, nothing is reported as failing. */
  setStopped(isStopped: boolean): void {
    this.isStopped = isStopped;
    if (isStopped) for (const handler of this.outages.keys()) this.forget(handler);
  }

  streakOf(handler: Handler): FailureStreak {
    let streak = this.streaks.get(handler);
    if (!streak) this.streaks.set(handler, (streak = new FailureStreak(this.plan.prefetch)));
    return streak;
  }

  private note(handler: Handler, queue: string, error: string): void {
    this.flag.raise();
    const outage = this.outages.get(handler);
    if (outage) {
      outage.error = error;
      outage.lapse.refresh();
      return;
    }
    const { retry, timeoutMs } = handler.settings;
    const quietMs = Math.min(Math.max(0, ...delaysInUse(retry)) + timeoutMs + LAPSE_MS, MAX_DELAY_MS);
    const lapse = setTimeout(() => this.end(handler, 'it gets no more messages that fail'), quietMs).unref();
    this.outages.set(handler, { queue, lapse, error });
    const next = retry.outlastsOutages
      ? 'its messages keep their last attempt until one succeeds, for up to six hours'
      : 'its messages are parked when they reach the limit of its retry option';
    this.deps.log.error(
      `${handler.name} on queue "${queue}" is failing on every message: ${error}. ` +
        `Next: ${next}. Its retries are not logged meanwhile.`,
    );
    this.deps.notify({ type: 'handler-failing', queue, handler: handler.name, error });
  }

  private end(handler: Handler, why: string): void {
    const queue = this.outages.get(handler)?.queue;
    if (queue === undefined) return;
    const streak = this.streakOf(handler);
    const { failures, since } = streak;
    const durationMs = Math.round(this.deps.clock.delays().now() - since);
    streak.reset();
    this.forget(handler);
    this.deps.log.info(
      `${handler.name} on queue "${queue}" is no longer failing: ${why}, ` +
        `after ${failures} failures in ${Math.round(durationMs / 1000)} s`,
    );
    this.deps.notify({ type: 'handler-recovered', queue, handler: handler.name, failures, durationMs });
  }

  private forget(handler: Handler): void {
    clearTimeout(this.outages.get(handler)?.lapse);
    this.outages.delete(handler);
    if (this.outages.size === 0) this.flag.lower();
  }
}

const RAISE_EVERY_MS = 60_000;

/**
 * Shows other processes, such as `warren status`, that a handler of a queue is failing. Each instance in which one is
 * consumes from an empty queue, and the broker deletes that queue when the last of them has recovered or gone.
 */
class FailingFlag {
  /** Gives `undefined` when the broker has refused. The flag is only a report, so that is no error. */
  private opening: Promise<Channel | undefined> | undefined;
  private raisedAt: number = 0;
  private isLost: boolean = false;

  constructor(
    private readonly plan: QueuePlan,
    private readonly deps: SettlementDeps,
  ) {}

  /** Call it at each failure, so that a flag which went with its connection comes back. */
  raise(): void {
    if (this.plan.queueKind !== 'work' || this.plan.origin.mode !== 'assert') return;
    const now = this.deps.clock.delays().now();
    if (this.opening && !(this.isLost && now - this.raisedAt >= RAISE_EVERY_MS)) return;
    this.lower();
    this.raisedAt = now;
    this.isLost = false;
    const onLost = (): undefined => {
      if (this.opening === opening) this.isLost = true;
    };
    const opening: Promise<Channel | undefined> = this.open(onLost).catch(onLost);
    this.opening = opening;
  }

  lower(): void {
    void this.opening?.then((channel) => channel?.close());
    this.opening = undefined;
  }

  private async open(onLost: () => void): Promise<Channel> {
    const channel = await this.deps.connection.openChannel('plain', { closed: onLost });
    const spec = failingFlagQueue(this.plan.queue);
    try {
      await channel.declareQueue(spec);
      await channel.consume({ queue: spec.name, noAck: true, delivered: ignore, cancelled: onLost });
      return channel;
    } catch (error) {
      await channel.close();
      throw error;
    }
  }
}
