import type { Clock, Timer } from '../../primitives/clock.js';
import { duration, fields, integer } from '../../primitives/option-parser.js';
import type { Delivery } from '../channel/delivery.js';
import type { Handler, QueueDraft, QueueTraits } from '../handlers/handler.js';
import { MAX_PREFETCH } from '../handlers/option-parsers.js';
import type { OptionRules } from '../handlers/stage-options.js';
import { resultsFor } from '../handlers/values.js';
import type { ScheduledTask, Stage, StageHost } from '../pipeline/stage.js';
import { HEAP_SHARE } from '../pipeline/turn.js';

declare module '../handlers/stage-options.js' {
  interface StageOptions {
    /** The handler gets `(payloads, contexts)`, and returns one outcome, or one for each. */
    batch?: BatchOptions;
  }
  interface StageRules {
    batches: typeof Batches.options;
  }
}

export interface BatchOptions {
  size: number;
  /** Counts from a batch's first message. */
  waitMs: number;
}

/** Makes one attempt of several messages. Each is read first, so that only valid ones count towards a batch. */
export class Batches implements Stage {
  static readonly options = {
    batch: {
      parse: fields<BatchOptions>({ size: integer(1, MAX_PREFETCH), waitMs: duration(0) }, 'size', 'waitMs'),
      per: 'handler',
      takenBy: ['consumer', 'event'],
      refuses: { orderBy: 'batch and orderBy do not go together; keep one of them' },
    },
  } as const satisfies OptionRules;

  static plan({ handlers }: QueueDraft): Partial<QueueTraits> {
    return { batchSize: Math.max(...handlers.map(({ settings }) => settings.batch?.size ?? 0)) };
  }

  static for(host: StageHost): Stage | undefined {
    return host.plan.batchSize > 0 ? new Batches(host) : undefined;
  }

  private readonly batchers = new Map<Handler, Batcher>();

  private constructor(host: StageHost) {
    for (const handler of host.plan.handlers) {
      const { batch } = handler.settings;
      if (batch)
        this.batchers.set(
          handler,
          new Batcher(batch, host.deps.clock, (items) => host.enqueue(handler, items)),
        );
    }
  }

  appliesTo(handler: Handler): boolean {
    return this.batchers.has(handler);
  }

  /** The suspect of a crash runs alone. */
  schedule(delivery: Delivery, handler: Handler, weight: number): boolean {
    if (delivery.isSuspect) return false;
    this.batchers.get(handler)!.add(delivery, weight / HEAP_SHARE);
    return true;
  }

  split(value: unknown, count: number): readonly unknown[] {
    return resultsFor(value, count);
  }

  flush(): void {
    for (const batcher of this.batchers.values()) batcher.flush();
  }
}

/**
 * Gathers deliveries until there are `size` of them, or the first has waited `waitMs`. A batch that must then wait goes
 * on filling. Otherwise small batches would use up the prefetch, and each would make room only for another small one.
 */
class Batcher {
  private items: Delivery[] = [];
  private share: number = 0;
  private last: ScheduledTask | undefined;
  private wait: Timer | undefined;

  constructor(
    private readonly options: BatchOptions,
    private readonly clock: Clock,
    private readonly schedule: (items: Delivery[]) => ScheduledTask,
  ) {}

  /** `share` is the part of the room for heavy payloads that the delivery takes. A batch ends when it has used that room. */
  add(delivery: Delivery, share: number): void {
    const { last } = this;
    if (share === 0 && last && last.deliveries.length < this.options.size && last.join(delivery)) return;
    if (this.share + share > 1) this.flush();
    this.last = undefined;
    this.share += share;
    if (this.items.push(delivery) >= this.options.size || this.share >= 1) this.flush();
    else this.wait ??= this.clock.delays(delivery.queue).after(this.options.waitMs, () => this.flush());
  }

  flush(): void {
    const { items } = this;
    this.wait?.cancel();
    this.wait = undefined;
    this.items = [];
    this.share = 0;
    if (items.length === 0) return;
    const batch = this.schedule(items);
    if (items.length < this.options.size) this.last = batch;
  }
}
