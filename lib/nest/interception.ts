import { AsyncResource } from 'node:async_hooks';
import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import { catchError, concat, defer, EMPTY, isObservable, map, mergeAll, Observable, of, tap } from 'rxjs';
import { isValues, overflowOf, reportIfLate } from '../consuming/handlers/values.js';
import { Fifo } from '../primitives/fifo.js';
import { Outcome } from '../messages/outcome.js';
import { isThenable, onAbort } from '../primitives/waiting.js';

/** Whether the value is an outcome, or a batch's list with one in it. */
export function holdsOutcome(value: unknown): boolean {
  return value instanceof Outcome || (Array.isArray(value) && value.some((item) => item instanceof Outcome));
}

/** One call through its interceptors. Its values are pulled, so a slow reader still slows an async iterable. */
export class Interception {
  private readonly unread = new Fifo<unknown>();
  private readonly calls: Promise<unknown>[] = [];
  private readonly pausedSources: (() => void)[] = [];
  /** Set while the reader has nothing to read. */
  private wakeReader: (() => void) | undefined;

  constructor(
    private readonly interceptors: readonly NestInterceptor[],
    private readonly context: ExecutionContext,
    private readonly call: () => Promise<unknown>,
    private readonly signal: AbortSignal,
  ) {}

  async *values(): AsyncGenerator<unknown> {
    const { signal } = this;
    let end: { error: unknown } | 'complete' | undefined;
    const wake = (): void => {
      this.wakeReader?.();
      this.wakeReader = undefined;
    };
    const capped = tap((value: unknown) => {
      this.unread.push(value);
      const overflow = overflowOf(signal, this.unread.size);
      if (!overflow) return;
      this.unread.takeAll();
      throw overflow;
    });
    const subscription = capped(this.level(0)).subscribe({
      next: wake,
      error: (error: unknown) => ((end = { error }), wake()),
      complete: () => ((end = 'complete'), wake()),
    });
    subscription.add(onAbort(signal, wake));
    try {
      while (!signal.aborted) {
        if (this.unread.size > 0) yield this.unread.shift();
        else if (end === 'complete') return;
        else if (end) throw end.error;
        else await new Promise<void>((resolve) => ((this.wakeReader = resolve), this.resumeSources()));
      }
    } finally {
      subscription.unsubscribe();
      this.resumeSources();
      // A handler that ignores its signal keeps its ordering key until it has really returned.
      if (signal.aborted) await Promise.allSettled(this.calls);
    }
  }

  /** An interceptor may swap an outcome for another one. Whatever else it makes of it would read as an ack. */
  private level(at: number): Observable<unknown> {
    const interceptor = this.interceptors[at];
    if (!interceptor) return outcomeAsValue(this.handled());
    return defer(() => {
      let inner: unknown;
      let isPassedOn = false;
      const remember = (value: unknown): void => void (inner = holdsOutcome(value) ? value : undefined);
      const next: CallHandler = {
        handle: () =>
          inCurrentContext(
            defer(() => {
              inner = undefined;
              return this.level(at + 1).pipe(tap(remember));
            }),
          ),
      };
      const result = interceptor.intercept(this.context, next);
      const emitted = isThenable(result) ? defer(() => result).pipe(mergeAll()) : result;
      const kept = outcomeAsValue(emitted).pipe(
        map((value) => (inner === undefined || holdsOutcome(value) ? value : inner)),
        tap((value) => (isPassedOn = holdsOutcome(value))),
      );
      return concat(
        kept,
        defer(() => (inner === undefined || isPassedOn ? EMPTY : of(inner))),
      );
    }).pipe(outcomeAsValue);
  }

  private handled(): Observable<unknown> {
    return defer(() => {
      const call = this.call();
      this.calls.push(call);
      return call;
    }).pipe(
      map((result) => (!isValues(result) ? of(result) : isObservable(result) ? result : this.paced(result))),
      mergeAll(),
    );
  }

  private paced(source: AsyncIterable<unknown>): Observable<unknown> {
    return new Observable((subscriber) => {
      const pump = async (): Promise<void> => {
        for await (const value of source) {
          subscriber.next(value);
          if (!subscriber.closed && !this.wakeReader)
            await new Promise<void>((resolve) => this.pausedSources.push(resolve));
          if (subscriber.closed) return;
        }
        subscriber.complete();
      };
      const fail = (error: unknown): void => {
        reportIfLate(this.signal, error);
        subscriber.error(error);
      };
      this.calls.push(pump().catch(fail));
    });
  }

  private resumeSources(): void {
    for (const resume of this.pausedSources.splice(0)) resume();
  }
}

/** A thrown outcome is a verdict, which `catchError` and `retry` must not take for a failure. */
function outcomeAsValue(source: Observable<unknown>): Observable<unknown> {
  return source.pipe(
    catchError((error: unknown) => {
      if (error instanceof Outcome) return of(error);
      throw error;
    }),
  );
}

/** So that a handler sees the `AsyncLocalStorage` store in which an interceptor called `handle()`. */
function inCurrentContext(source: Observable<unknown>): Observable<unknown> {
  const resource = new AsyncResource('RabbitInterceptor');
  return new Observable((subscriber) => resource.runInAsyncScope(() => source.subscribe(subscriber)));
}
