import { cleanScope } from '../../primitives/async.js';
import { Fifo } from '../../primitives/fifo.js';
import { duration, fields, integer } from '../../primitives/option-parser.js';
import { type QueueDraft, whyNotWithoutConsumer } from '../handlers/handler.js';
import type { OptionRules } from '../handlers/stage-options.js';
import { reservationWithoutExpiry, type Reservation } from '../channel/reservation.js';
import type { Demand, Stage, StageHost } from '../pipeline/stage.js';

declare module '../handlers/stage-options.js' {
  interface StageOptions {
    /**
     * At most `max` attempts start in any `perMs`, in this process. Waiting uses no timeout and no attempt. For a wait
     * of over a minute the consumer detaches, which hands an ordered queue to another instance with its own window.
     */
    rateLimit?: RateLimitOptions;
  }
  interface StageRules {
    rateLimit: typeof RateLimit.options;
  }
}

export interface RateLimitOptions {
  /** How many attempts may start in any `perMs`, in this process. A batch is one attempt. */
  max: number;
  perMs: number;
}

/** A consumer does not hold deliveries through a longer wait. */
const LONG_WAIT_MS = 60_000;
/** Prefetch is kept so low that the limit holds no delivery for longer, far from the broker's consumer timeout. */
const MAX_QUEUED_MS = 300_000;

interface RateWindow {
  readonly starts: Fifo<number>;
  /** The attempts whose handler has yet to be called. They stay in the window until it is. */
  reserved: number;
}

/** A handler that is on two queues has one window for both. */
const windowsOfPairs = new WeakMap<object, RateWindow>();

/**
 * Remembers when the recent attempts started. Unlike a token bucket, it lets no window hold more than `max`. Tasks spend
 * a short wait in line. For a long one, the consumer gives its deliveries back and rests.
 */
export class RateLimit implements Stage {
  static readonly options = {
    rateLimit: {
      parse: fields<RateLimitOptions>({ max: integer(1), perMs: duration(1) }, 'max', 'perMs'),
      per: 'queue',
      takenBy: ['defaults', 'consumer', 'event', 'rpc', 'saga', 'stream'],
    },
  } as const satisfies OptionRules;

  static plan({ options: { rateLimit }, spec, problem }: QueueDraft): undefined {
    if (rateLimit && rateLimit.perMs > LONG_WAIT_MS)
      problem(whyNotWithoutConsumer('a rateLimit of over a minute', spec));
  }

  static for(host: StageHost): Stage | undefined {
    const { rateLimit } = host.plan.options;
    return rateLimit && new RateLimit(rateLimit, host);
  }

  private readonly window: RateWindow;
  /** Under a slow limit the prefetch follows the room in the window, so that no delivery is fetched only to wait. */
  private readonly followsRoom: boolean;

  private constructor(
    private readonly limit: RateLimitOptions,
    private readonly host: StageHost,
  ) {
    const pair = host.plan.handlers.find((handler) => handler.pair)?.pair;
    this.window = (pair && windowsOfPairs.get(pair)) ?? { starts: new Fifo(), reserved: 0 };
    if (pair) windowsOfPairs.set(pair, this.window);
    this.followsRoom = limit.perMs > LONG_WAIT_MS && !host.plan.keepsOrder;
  }

  waitMs(): number {
    if (this.room > 0) return 0;
    const { now } = this;
    return Math.max(Math.ceil((this.window.starts.first ?? now) - now + this.limit.perMs), 1);
  }

  reserve(): Reservation {
    const { window } = this;
    window.reserved++;
    const spend = (): void => {
      window.reserved--;
      window.starts.push(this.now);
      // The consumer must not attach again inside the handler's async context, or while an attempt is half ended.
      if (this.limit.perMs > LONG_WAIT_MS)
        cleanScope().runInAsyncScope(() => queueMicrotask(() => this.adjustConsumer()));
    };
    // Nothing would wake a line or a consumer that waits for the window, so a place is never given back early.
    return reservationWithoutExpiry(spend);
  }

  demand(): Demand {
    const { max, perMs } = this.limit;
    const waitMs = this.waitMs();
    const starts = this.followsRoom ? this.room : Math.floor((max * MAX_QUEUED_MS) / perMs);
    return {
      restMs: waitMs > LONG_WAIT_MS ? waitMs : 0,
      prefetch: Math.max(starts, 1) * Math.max(this.host.plan.batchSize, 1),
      shrinksNow: waitMs > 0,
    };
  }

  private adjustConsumer(): void {
    if (this.followsRoom || this.waitMs() > LONG_WAIT_MS) this.host.consumer?.adjust();
  }

  /** How many attempts may start now. */
  private get room(): number {
    const { starts, reserved } = this.window;
    const expired = this.now - this.limit.perMs;
    while ((starts.first ?? Infinity) <= expired) starts.shift();
    return this.limit.max - starts.size - reserved;
  }

  private get now(): number {
    return this.host.deps.clock.delays().elapsed();
  }
}
