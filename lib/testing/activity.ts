import type { Clock } from '../async/clock.js';
import { ignore, onAbort } from '../async/waiting.js';
import type { AttemptInstrumentation, Instrumentation, WatchedHandler } from '../message/instrumentation.js';
import type { ExtensionHost } from '../runtime/extension.js';
import type { BrokerContext } from './memory/broker-context.js';

/** The clock of the connections on the in-memory broker, which also knows whether they have anything left to do. */
export class Activity implements Clock, Instrumentation {
  readonly runtimes = new Set<ExtensionHost>();
  private readonly startedAt = Date.now();
  private readonly running = new Set<{ readonly name: string }>();
  private readonly waits = new Set<{ readonly queue: string }>();

  constructor(private readonly context: BrokerContext) {}

  /** What is under way, as a clause, or `undefined` when nothing will happen until a delay ends. */
  get busyReason(): string | undefined {
    const [run] = this.running;
    if (run) return `${run.name} is still running`;
    // Behind a message that waits in place, others wait for its slot or its key.
    const delayedQueues = new Set([...this.waits].map(({ queue }) => queue));
    for (const runtime of this.runtimes) {
      const reason = runtime.busyReason(delayedQueues);
      if (reason) return reason;
    }
    return this.context.taskQueue.isEmpty ? undefined : 'messages are still moving';
  }

  watch(runtime: ExtensionHost): void {
    this.runtimes.add(runtime);
    runtime.monitor.notices$.subscribe({ complete: () => this.runtimes.delete(runtime) });
    runtime.extend({ instrumentation: this });
  }

  sending(): () => void {
    return ignore;
  }

  handling({ name }: WatchedHandler): AttemptInstrumentation {
    const run = { name };
    this.running.add(run);
    return { around: (call) => call(), end: () => void this.running.delete(run) };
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
}
