import type { Clock } from '../async/clock.js';
import { onAbort } from '../async/waiting.js';
import type { Runtime } from '../runtime/runtime.js';
import type { BrokerContext } from './memory/broker-context.js';

/** The clock of the connections on the in-memory broker, which also knows whether they have anything left to do. */
export class Activity implements Clock {
  readonly runtimes = new Set<Runtime>();
  private readonly startedAt = Date.now();
  private readonly running = new Set<{ readonly name: string }>();
  private readonly waits = new Set<{ readonly queue: string }>();

  constructor(private readonly context: BrokerContext) {}

  /** What is under way, as a clause, or `undefined` when nothing will happen until a delay ends. */
  get business(): string | undefined {
    const [run] = this.running;
    if (run) return `${run.name} is still running`;
    for (const runtime of this.runtimes) {
      const business = this.businessOf(runtime);
      if (business) return business;
    }
    return this.context.taskQueue.isEmpty ? undefined : 'messages are still moving';
  }

  watch(runtime: Runtime): void {
    this.runtimes.add(runtime);
    runtime.deps.monitor.notices$.subscribe({ complete: () => this.runtimes.delete(runtime) });
    runtime.deps.instrumentations.add({
      sending: () => () => undefined,
      handling: ({ name }) => {
        const run = { name };
        this.running.add(run);
        return { around: (call) => call(), end: () => void this.running.delete(run) };
      },
    });
  }

  now(): number {
    return this.startedAt + this.context.virtualClock.now;
  }

  after(delayMs: number, wake: () => void, queue: string): () => void {
    const { virtualClock } = this.context;
    const wait = { queue };
    this.waits.add(wait);
    const dueAt = virtualClock.now + delayMs;
    const end = (): void => {
      this.waits.delete(wait);
      wake();
    };
    const cancel = virtualClock.at(dueAt, end, () => dueAt);
    return () => {
      this.waits.delete(wait);
      cancel();
    };
  }

  sleep(delayMs: number, signal: AbortSignal, queue: string): Promise<void> {
    if (signal.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        cancel();
        unwatch();
        resolve();
      };
      const cancel = this.after(delayMs, wake, queue);
      const unwatch = onAbort(signal, wake);
    });
  }

  private businessOf({ deps: { consuming, publishing, senders, registry } }: Runtime): string | undefined {
    if (publishing.raw && senders.some(({ unfinished }) => unfinished.count > 0))
      return 'a publish or a transaction has not ended';
    const waiting = new Set([...this.waits].map(({ queue }) => queue));
    for (const subscription of registry.all) {
      const { queue, state, error } = subscription.status();
      if (state === 'down' && consuming.raw && consuming.recovery)
        return `queue "${queue}" has no consumer: ${error}`;
      // Behind a message that waits in place, others wait for its slot or its key.
      if (subscription.inFlight > 0 && !waiting.has(queue))
        return `a message of queue "${queue}" is not settled`;
    }
    return undefined;
  }
}
