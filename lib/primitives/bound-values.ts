import { AsyncResource } from 'node:async_hooks';
import { isObservable, Observable } from 'rxjs';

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
