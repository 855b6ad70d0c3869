import type { Observer } from 'rxjs';
import { inPresentContext } from '../primitives/bound-observer.js';
import type { RabbitError } from '../primitives/errors.js';
import type { Log } from '../primitives/logging/log.js';
import { LoggedResult } from './logged-result.js';

/** The end of something that is already under way. Every observer, however late, is told the same. */
export class EagerResult<T> extends LoggedResult<T> {
  private result: { value: T } | { error: RabbitError } | undefined;
  private observers: Observer<T>[] | undefined;
  private isObserved: boolean = false;

  constructor(log: Log) {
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
    setImmediate(() => {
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
