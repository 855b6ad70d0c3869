import { ignore, onAbort } from '../primitives/waiting.js';
import type { PoisonOptions, PoisonResult } from './poison-options.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';
import { applyToChosen, interrupted, type Operation } from './selection.js';

/** Runs the operations on one poison queue one after another, since two readers would each see a part of it. */
export class ScanSchedule {
  /** By poison queue: resolves when the last operation in line has ended. */
  private readonly lines = new Map<string, Promise<unknown>>();
  private readonly parked = new Map<string, number>();

  /** While an operation runs, how many messages it knows to be parked. The broker's count omits held ones. */
  stillParked(poisonQueue: string): number | undefined {
    return this.parked.get(poisonQueue);
  }

  run(access: PoisonQueueAccess, options: PoisonOptions, operation: Operation): Promise<PoisonResult> {
    const { poisonQueue } = access;
    const ahead = this.lines.get(poisonQueue) ?? Promise.resolve();
    const result = turnOrAbort(ahead, options.signal).then(() =>
      applyToChosen(access, options, operation, (count) => this.parked.set(poisonQueue, count)).finally(() =>
        this.parked.delete(poisonQueue),
      ),
    );
    const ended = Promise.all([ahead, result.then(ignore, ignore)]).then(() => {
      if (this.lines.get(poisonQueue) === ended) this.lines.delete(poisonQueue);
    });
    this.lines.set(poisonQueue, ended);
    return result;
  }
}

function turnOrAbort(ahead: Promise<unknown>, signal: AbortSignal | undefined): Promise<unknown> {
  if (!signal) return ahead;
  if (signal.aborted) return Promise.reject(interrupted(signal));
  return new Promise((resolve, reject) => {
    const unwatch = onAbort(signal, () => reject(interrupted(signal)));
    void ahead.then(resolve).finally(unwatch);
  });
}
