import type { Timer } from '../../primitives/clock.js';
import { duration, fields, integer } from '../../primitives/option-parser.js';
import type { Delivery } from '../channel/delivery.js';
import { MAX_PREFETCH } from '../handlers/handler-options.js';
import type { Handler, QueueDraft, QueueTraits } from '../handlers/handler.js';
import type { OptionRules } from '../handlers/stage-options.js';
import { HEAP_SHARE } from '../pipeline/scheduling.js';
import type { ScheduledTask, Stage, StageHost } from '../pipeline/stage.js';

declare module '../handlers/stage-options.js' {
  interface StageOptions {
    /**
     * The handler gets `(payloads, contexts)`, and returns one outcome, or one for each. In a list, an entry that is no
     * outcome acks, and outcomes in a list of another length fail every message. What the handler publishes inherits no
     * correlation id.
     */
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

  private constructor(private readonly host: StageHost) {}

  appliesTo({ settings }: Handler): boolean {
    return settings.batch !== undefined;
  }

  /** The suspect of a crash runs alone. */
  schedule(delivery: Delivery, handler: Handler, weight: number): boolean {
    if (delivery.isSuspect) return false;
    let batcher = this.batchers.get(handler);
    if (!batcher) this.batchers.set(handler, (batcher = new Batcher(handler, this.host)));
    batcher.add(delivery, weight / HEAP_SHARE);
    return true;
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
    private readonly handler: Handler,
    private readonly host: StageHost,
  ) {}

  /** `share` is the part of the room for heavy payloads that the delivery takes. A batch ends when it has used that room. */
  add(delivery: Delivery, share: number): void {
    const { last, handler, host } = this;
    const { size, waitMs } = handler.settings.batch!;
    if (share === 0 && last && last.deliveries.length < size && last.join(delivery)) return;
    if (this.share + share > 1) this.flush();
    this.last = undefined;
    this.share += share;
    if (this.items.push(delivery) >= size || this.share >= 1) this.flush();
    else this.wait ??= host.deps.clock.delays(delivery.queue).after(waitMs, () => this.flush());
  }

  flush(): void {
    const { items } = this;
    this.wait?.cancel();
    this.wait = undefined;
    this.items = [];
    this.share = 0;
    if (items.length === 0) return;
    const batch = this.host.enqueue(this.handler, items);
    if (items.length < this.handler.settings.batch!.size) this.last = batch;
  }
}
