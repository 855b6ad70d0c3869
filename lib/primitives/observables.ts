import { lastValueFrom, Observable, type Observer, type OperatorFunction as Op } from 'rxjs';

/**
 * An observable that can also be awaited, for its last value. `then`, `catch` and `finally` share one
 * subscription, and `pipe()` gives another observable of this kind.
 */
export class AwaitableObservable<T, Result = T> extends Observable<T> implements Promise<Result> {
  private execution: Promise<Result> | undefined;

  get [Symbol.toStringTag](): string {
    return 'AwaitableObservable';
  }

  // oxlint-disable-next-line unicorn/no-thenable -- being awaitable is this class's job
  then<A = Result, B = never>(
    onValue?: ((value: Result) => A | PromiseLike<A>) | null,
    onError?: ((error: any) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    return (this.execution ??= this.execute()).then(onValue, onError);
  }

  catch<B = never>(onError?: ((error: any) => B | PromiseLike<B>) | null): Promise<Result | B> {
    return this.then(undefined, onError);
  }

  finally(onEnd?: (() => void) | null): Promise<Result> {
    return this.then().finally(onEnd);
  }

  override pipe(): AwaitableObservable<T>;
  override pipe<A>(a: Op<T, A>): AwaitableObservable<A>;
  override pipe<A, B>(a: Op<T, A>, b: Op<A, B>): AwaitableObservable<B>;
  override pipe<A, B, C>(a: Op<T, A>, b: Op<A, B>, c: Op<B, C>): AwaitableObservable<C>;
  override pipe<A, B, C, D>(a: Op<T, A>, b: Op<A, B>, c: Op<B, C>, d: Op<C, D>): AwaitableObservable<D>;
  override pipe<A, B, C, D, E>(
    ...operators: [Op<T, A>, Op<A, B>, Op<B, C>, Op<C, D>, Op<D, E>]
  ): AwaitableObservable<E>;
  override pipe<A, B, C, D, E, F>(
    ...operators: [Op<T, A>, Op<A, B>, Op<B, C>, Op<C, D>, Op<D, E>, Op<E, F>]
  ): AwaitableObservable<F>;
  override pipe<Last>(...operators: [...Op<any, any>[], Op<any, Last>]): AwaitableObservable<Last>;
  override pipe(...operators: Op<any, any>[]): AwaitableObservable<unknown> {
    const piped = operators.reduce<Observable<unknown>>((source, apply) => apply(source), this);
    return new AwaitableObservable((subscriber) => piped.subscribe(subscriber));
  }

  protected execute(): Promise<Result> {
    return lastValueFrom(this, { defaultValue: undefined }) as Promise<Result>;
  }
}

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

/** The arguments of `subscribe`, which are an observer or up to three callbacks, as an observer. */
export function observerOf<T>([next, error, complete]: any[]): Partial<Observer<T>> {
  return typeof next === 'object' && next ? next : { next, error, complete };
}
