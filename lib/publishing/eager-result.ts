import type { Observable, Observer, Subscription } from 'rxjs';
import { inPresentContext } from '../primitives/async.js';
import type { Clock } from '../primitives/clock.js';
import { errorText, RabbitError } from '../primitives/errors.js';
import type { Log } from '../primitives/logging/log.js';
import { AwaitableObservable, observerOf } from '../primitives/observables.js';

/**
 * For a subscriber without an error callback, rxjs reports a failure as an uncaught exception, which ends the
 * process. Here the failure is logged, after `pipe()` too.
 */
class LoggedResult<T> extends AwaitableObservable<T> {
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

/** The end of something that is already under way. Every observer, however late, is told the same. */
export class EagerResult<T> extends LoggedResult<T> {
  private result: { value: T } | { error: RabbitError } | undefined;
  private observers: Observer<T>[] | undefined;
  private isObserved: boolean = false;

  constructor(
    log: Log,
    private readonly clock: Clock,
  ) {
    super(log, function (this: unknown, subscriber) {
      const self = this as EagerResult<T>;
      const observer = inPresentContext(subscriber);
      self.observe(observer);
      return () => void (self.observers = self.observers?.filter((other) => other !== observer));
    });
  }

  succeed(value: T): void {
    this.finish({ value });
  }

  /** A failure that nobody observes is logged. One that comes at once gets a turn in which to be observed. */
  fail(error: RabbitError): void {
    this.finish({ error });
    if (this.isObserved) return;
    this.clock.soon(() => {
      if (!this.isObserved) this.logUnobserved(error);
    });
  }

  protected override execute(): Promise<T> {
    return new Promise((next, error) => this.observe({ next, error, complete: () => undefined }));
  }

  private finish(result: NonNullable<EagerResult<T>['result']>): void {
    this.result = result;
    const { observers } = this;
    this.observers = undefined;
    if (observers) for (const observer of observers) this.observe(observer);
  }

  private observe(observer: Observer<T>): void {
    const { result } = this;
    if (!result) return void (this.observers ??= []).push(observer);
    this.isObserved = true;
    if ('error' in result) return observer.error(result.error);
    observer.next(result.value);
    observer.complete();
  }
}
