import { AsyncResource } from 'node:async_hooks';
import type { Observer } from 'rxjs';

/**
 * Calls `observer` in the async context of the present caller. Confirms and replies arrive in that of the
 * socket, where what an operator publishes next would lose its correlation id and its trace.
 */
export function inPresentContext<T>(observer: Observer<T>): Observer<T> {
  const scope = new AsyncResource('nestjs-warren');
  return {
    next: (value) => scope.runInAsyncScope(() => observer.next(value)),
    error: (error: unknown) => scope.runInAsyncScope(() => observer.error(error)),
    complete: () => scope.runInAsyncScope(() => observer.complete()),
  };
}

/** The arguments of `subscribe`, which are an observer or up to three callbacks, as an observer. */
export function observerOf<T>([next, error, complete]: any[]): Partial<Observer<T>> {
  return typeof next === 'object' && next ? next : { next, error, complete };
}
