import { onAbort } from '../../primitives/waiting.js';
import type { Dependency, Handler } from '../handlers/handler.js';

/** What the handlers of one queue depend on. No attempt of that queue starts while any of it is away. */
export class Dependencies implements Dependency {
  private constructor(private readonly all: readonly Dependency[]) {}

  /** Gives `undefined` when no handler names a dependency. */
  static of(handlers: readonly Handler[]): Dependencies | undefined {
    const all = [...new Set(handlers.flatMap(({ dependency }) => dependency ?? []))];
    return all.length > 0 ? new Dependencies(all) : undefined;
  }

  get outage(): string | undefined {
    for (const { outage } of this.all) if (outage !== undefined) return outage;
    return undefined;
  }

  get mayUndo(): boolean {
    return this.all.some(({ mayUndo }) => mayUndo);
  }

  watch(listener: () => void): () => void {
    const stops = this.all.map((dependency) => dependency.watch(listener));
    return () => stops.forEach((stop) => stop());
  }

  /** Resolves when the present outage has ended, or as soon as `signal` aborts. */
  whenBack(signal: AbortSignal): Promise<void> {
    if (signal.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const end = (): void => {
        unwatch();
        unwatchSignal();
        resolve();
      };
      const unwatch = this.watch(() => (this.outage === undefined ? end() : undefined));
      const unwatchSignal = onAbort(signal, end);
    });
  }
}
