import { Fifo } from '../../primitives/fifo.js';
import { duration, fields, integer } from '../../primitives/option-parser.js';
import { type QueueDraft, whyNotWithoutConsumer } from '../handlers/handler.js';
import type { OptionRules } from '../handlers/stage-options.js';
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

type Starts = Fifo<{ at: number }>;

/** A handler that is on two queues has one window for both. */
const startsOfPairs = new WeakMap<object, Starts>();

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

  private readonly starts: Starts;
  /** Under a slow limit the prefetch follows the room in the window, so that no delivery is fetched only to wait. */
  private readonly followsRoom: boolean;

  private constructor(
    private readonly limit: RateLimitOptions,
    private readonly host: StageHost,
  ) {
    const pair = host.plan.handlers.find((handler) => handler.pair)?.pair;
    this.starts = (pair && startsOfPairs.get(pair)) ?? new Fifo();
    if (pair) startsOfPairs.set(pair, this.starts);
    this.followsRoom = limit.perMs > LONG_WAIT_MS && !host.plan.keepsOrder;
  }

  waitMs(): number {
    if (this.room > 0) return 0;
    return Math.max(Math.ceil((this.starts.first?.at ?? 0) + this.limit.perMs - this.now), 1);
  }

  /** The start counts at once, and is dated again afterwards, which is never before the handler's first line ran. */
  start(_attempt: object, run: () => void): void {
    const start = this.starts.push({ at: this.now }).value;
    run();
    start.at = this.now;
    if (this.followsRoom || this.waitMs() > LONG_WAIT_MS) this.host.consumer?.adjust();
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

  /** How many attempts may start now. */
  private get room(): number {
    const { starts, limit } = this;
    const expired = this.now - limit.perMs;
    while (starts.first && starts.first.at <= expired) starts.shift();
    return limit.max - starts.size;
  }

  private get now(): number {
    return this.host.deps.clock.delays().elapsed();
  }
}
