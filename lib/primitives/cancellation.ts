/** What an `AbortSignal` and a `Cancellation` have in common. `onAbort` watches either. */
export type Abortable = AbortSignal | Cancellation;

/**
 * An `AbortController` and its signal in one, for work that every message does. A real signal is slow to make and to
 * listen to, so one is made only for the user's code, when it asks.
 */
export class Cancellation {
  aborted: boolean = false;
  reason: unknown;
  private listeners: (() => void)[] = [];
  private controller: AbortController | undefined;

  get signal(): AbortSignal {
    if (!this.controller) {
      this.controller = new AbortController();
      if (this.aborted) this.controller.abort(this.reason);
    }
    return this.controller.signal;
  }

  /** The first reason stands. The module's listeners are called before the user's, which then find the work ended. */
  abort(reason: unknown): void {
    if (this.aborted) return;
    this.aborted = true;
    this.reason = reason;
    while (this.listeners.length > 0) this.listeners.shift()?.();
    this.controller?.abort(reason);
  }

  throwIfAborted(): void {
    if (this.aborted) throw this.reason;
  }

  /** As `onAbort`, for a few listeners, which must not throw. */
  watch(listener: () => void): () => void {
    this.listeners.push(listener);
    return () => void (this.listeners = this.listeners.filter((other) => other !== listener));
  }
}
