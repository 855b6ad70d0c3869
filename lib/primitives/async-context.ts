import { AsyncResource } from 'node:async_hooks';
import { isObservable, Observable, type Observer } from 'rxjs';

/** Created when the library loads, before any message or request has set a store. */
const ROOT = new AsyncResource('nestjs-warren');

const createScope = (): AsyncResource => new AsyncResource('nestjs-warren');

/**
 * An async context in which no `AsyncLocalStorage` has a store. Each call gives a new one, because `enterWith`
 * writes to the context in which it runs.
 */
export function cleanScope(): AsyncResource {
  return ROOT.runInAsyncScope(createScope);
}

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

/** Gives a source of the same values that runs in the present async context, wherever it is subscribed or pulled. */
export function valuesInPresentContext<T>(
  source: Observable<T> | AsyncIterable<T>,
): Observable<T> | AsyncIterable<T> {
  const scope = new AsyncResource('nestjs-warren');
  if (isObservable(source))
    return new Observable((subscriber) => scope.runInAsyncScope(() => source.subscribe(subscriber)));
  return {
    [Symbol.asyncIterator](): AsyncIterator<T> {
      const iterator = scope.runInAsyncScope(() => source[Symbol.asyncIterator]());
      return {
        next: () => scope.runInAsyncScope(() => iterator.next()),
        return: iterator.return && (() => scope.runInAsyncScope(() => iterator.return!())),
      };
    },
  };
}
