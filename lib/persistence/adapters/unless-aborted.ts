import { onAbort } from '../../primitives/waiting.js';

/** Ends as `work` does, or rejects with the signal's reason as soon as it aborts. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    if (signal.aborted) reject(signal.reason);
    const unwatch = onAbort(signal, () => reject(signal.reason));
    void work.then(resolve, reject).finally(unwatch);
  });
}
