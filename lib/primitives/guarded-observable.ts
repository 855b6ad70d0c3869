import { Observable } from 'rxjs';
import { observerOf } from './bound-observer.js';

/**
 * rxjs reports a throw in a subscriber as an uncaught exception, which ends the process. Here it is passed
 * to `report`, after `pipe()` too.
 */
export class GuardedObservable<T> extends Observable<T> {
  constructor(
    private readonly inner: Observable<T>,
    private readonly report: (error: unknown) => void,
  ) {
    super((subscriber) => inner.subscribe(subscriber));
  }

  override pipe(...operators: ((source: Observable<any>) => Observable<any>)[]): Observable<any> {
    const piped = operators.reduce<Observable<unknown>>((source, apply) => apply(source), this.inner);
    return new GuardedObservable(piped, this.report);
  }

  override subscribe(...callbacks: any[]): ReturnType<Observable<T>['subscribe']> {
    const observer = observerOf<T>(callbacks);
    // An operator's own subscriber, which handles its errors and must be able to unsubscribe.
    if ('unsubscribe' in observer) return this.inner.subscribe(observer);
    const guard = (call: () => unknown): void => {
      try {
        const result = call();
        if (result instanceof Promise) result.catch(this.report);
      } catch (thrown) {
        this.report(thrown);
      }
    };
    return this.inner.subscribe({
      next: (value) => guard(() => observer.next?.(value)),
      error: (failure: unknown) =>
        guard(() => (observer.error ? observer.error(failure) : this.report(failure))),
      complete: () => guard(() => observer.complete?.()),
    });
  }
}
