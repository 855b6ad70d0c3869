import type { ConsumerOptions } from '../../../lib/consuming/handlers/handler-options.js';
import type { Copy } from '../broker/queue-record.js';
import type { Instance } from '../instance.js';
import type { World } from '../world.js';
import type { HandlerRun, HandlerRuns } from './handler-runs.js';

const DEFAULT_CONCURRENCY = 10;
/** The library's times of day are whole milliseconds. */
const ROUNDING_MS = 1;

/** Holds the calls of one handler against the numbers in its options. */
export class LimitCheck {
  private readonly copies: Copy[] = [];
  private readonly starts = new Map<Instance, number[]>();
  /** For each message, when each of its attempts first began. */
  private readonly attempts = new Map<string, number[]>();

  constructor(
    private readonly world: World,
    private readonly queue: string,
    private readonly options: ConsumerOptions,
    private readonly runs: HandlerRuns,
  ) {
    world.host.watchers.push({ stored: (name, copy) => name === queue && this.copies.push(copy) });
  }

  began({ instance, ids }: HandlerRun): void {
    const { concurrency = DEFAULT_CONCURRENCY, batch, rateLimit } = this.options;
    const fail = (what: string): void =>
      this.world.fail('limits hold', `${instance.name} ${what} on ${this.queue}`, instance.name);
    // An aborted call gives up its slot, since nothing can stop it.
    const running = this.runs.running.filter((run) => run.instance === instance && !run.signal.aborted);
    if (running.length > concurrency) fail(`runs ${running.length} calls, with concurrency ${concurrency},`);
    if (ids.length === 0 || ids.length > (batch?.size ?? 1)) fail(`runs a batch of ${ids.length}`);
    if (!rateLimit) return;
    const starts = this.starts.get(instance) ?? [];
    this.starts.set(instance, starts);
    starts.push(this.world.now);
    const spanMs = this.world.now - (starts.at(-rateLimit.max - 1) ?? -Infinity);
    if (spanMs < rateLimit.perMs - ROUNDING_MS)
      fail(`starts ${rateLimit.max + 1} attempts within ${Math.round(spanMs)} ms`);
  }

  attempted(id: string, attempt: number): void {
    const { world } = this;
    const { maxAttempts = Infinity, delaysMs = [] } = this.options.retry ?? {};
    const times = this.attempts.get(id) ?? [];
    this.attempts.set(id, times);
    if (attempt > maxAttempts || attempt > times.length + 1)
      world.fail('limits hold', `${id} gets attempt ${attempt} after ${times.length}, of ${maxAttempts}`, id);
    if (attempt <= times.length) return;
    const delayMs = delaysMs[Math.min(attempt - 2, delaysMs.length - 1)] ?? 0;
    const waitedMs = world.now - (times.at(-1) ?? -Infinity);
    // The delay of a retry in place ends when its message goes back to the broker.
    const redelivered = this.copies.some((copy) => copy.id === id && copy.deliveries > 1);
    if (waitedMs < delayMs - ROUNDING_MS && !redelivered)
      world.fail(
        'limits hold',
        `${id} gets attempt ${attempt} after ${Math.round(waitedMs)} of its ${delayMs} ms`,
        id,
      );
    times.push(world.now);
  }

  /** A message was parked because its attempts had run out. */
  exhausted(id: string): void {
    const { forMs = Infinity, maxAttempts = forMs === Infinity ? 5 : Infinity } = this.options.retry ?? {};
    const { length: made, 0: firstAt = this.world.now } = this.attempts.get(id) ?? [];
    if (made < maxAttempts && this.world.now - firstAt < forMs - ROUNDING_MS)
      this.world.fail('limits hold', `${id} is parked after ${made} of its ${maxAttempts} attempts`, id);
  }
}
