/** The longest delay of a Node timer, about 24.8 days. */
export const MAX_DELAY_MS = 2 ** 31 - 1;

const watchers = new WeakMap<AbortSignal, Set<() => void>>();

/**
 * Calls `listener` when `signal` aborts, unless the returned function is called first.
 * All watchers share one listener, since Node warns about a signal that has many.
 */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  let listeners = watchers.get(signal);
  if (!listeners) {
    const created = new Set<() => void>();
    signal.addEventListener('abort', () => created.forEach((call) => call()), { once: true });
    watchers.set(signal, (listeners = created));
  }
  listeners.add(listener);
  return () => void listeners.delete(listener);
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}

export function ignore(): void {}
