import type { Instance } from '../instance.js';

/** One call of a handler, with one message or a batch. */
export interface HandlerRun {
  readonly instance: Instance;
  readonly ids: readonly string[];
  readonly signal: AbortSignal;
  abortedAt: number | undefined;
}

/** The calls of one queue's handler, in all instances. */
export class HandlerRuns {
  private readonly open = new Set<HandlerRun>();
  private readonly aborts = new Map<string, number>();
  private readonly activeAt = new Map<Instance, number>();

  /** Those that have not returned, aborted or not. */
  get running(): HandlerRun[] {
    return [...this.open].filter(({ instance }) => instance.isAlive);
  }

  /** When a call in `instance` last began or ended. */
  lastActiveAt(instance: Instance): number {
    return this.activeAt.get(instance) ?? 0;
  }

  /** How many calls for this message were aborted. */
  abortsOf(id: string): number {
    return this.aborts.get(id) ?? 0;
  }

  begin(instance: Instance, ids: readonly string[], signal: AbortSignal): HandlerRun {
    const run: HandlerRun = { instance, ids, signal, abortedAt: undefined };
    signal.addEventListener('abort', () => {
      run.abortedAt = instance.appClock.elapsed();
      for (const id of ids) this.aborts.set(id, this.abortsOf(id) + 1);
      instance.note(`aborts the call for ${ids.join(' ')}`);
    });
    this.open.add(run);
    this.activeAt.set(instance, instance.appClock.elapsed());
    return run;
  }

  end(run: HandlerRun): void {
    this.open.delete(run);
    this.activeAt.set(run.instance, run.instance.appClock.elapsed());
  }
}
