import type { Observable, Subscription } from 'rxjs';
import { AwaitableObservable } from '../primitives/awaitable.js';
import { RabbitError } from '../primitives/errors.js';
import type { Log } from '../primitives/logging/log.js';
import { errorText } from '../primitives/logging/text.js';
import { observerOf } from '../primitives/bound-observer.js';

/**
 * For a subscriber without an error callback, rxjs reports a failure as an uncaught exception, which ends the
 * process. Here it is logged, after `pipe()` too.
 */
export class LoggedResult<T> extends AwaitableObservable<T> {
  constructor(
    private readonly log: Log,
    subscribe: ConstructorParameters<typeof Observable<T>>[0],
  ) {
    super(subscribe);
  }

  override pipe(...operators: ((source: Observable<any>) => Observable<any>)[]): AwaitableObservable<any> {
    const piped = operators.reduce<Observable<unknown>>((source, apply) => apply(source), this);
    return new LoggedResult(this.log, (subscriber) => piped.subscribe(subscriber));
  }

  override subscribe(...callbacks: any[]): Subscription {
    const observer = observerOf<T>(callbacks);
    if (observer.error) return super.subscribe(observer);
    return super.subscribe({
      next: (value) => observer.next?.(value),
      error: (failure: unknown) => this.logUnobserved(failure),
      complete: () => observer.complete?.(),
    });
  }

  protected logUnobserved(error: unknown): void {
    const code = error instanceof RabbitError ? `${error.code}: ` : '';
    this.log.error(`A publish failed, and nobody awaited it: ${code}${errorText(error)}`);
  }
}
