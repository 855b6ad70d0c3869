import { AsyncResource } from 'node:async_hooks';
import { isObservable, Observable, type Observer } from 'rxjs';
import { type Abortable, Cancellation } from './cancellation.js';
import { Fifo } from './fifo.js';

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

/** Each copy of a message passes through these lists, so they are not sets, whose entries V8 would promote. */
const watchers = new WeakMap<AbortSignal, Fifo<() => void>>();

/**
 * Calls `listener` when `signal` aborts, unless the returned function is called first.
 * All watchers share one listener, since Node warns about a signal that has many.
 */
export function onAbort(signal: Abortable, listener: () => void): () => void {
  if (signal instanceof Cancellation) return signal.watch(listener);
  let listeners = watchers.get(signal);
  if (!listeners) {
    const created = new Fifo<() => void>();
    const callAll = (): void => {
      while (created.size > 0) created.shift()?.();
    };
    signal.addEventListener('abort', callAll, { once: true });
    watchers.set(signal, (listeners = created));
  }
  const place = listeners.push(listener);
  return () => place.cancel();
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}

/** Runs a limited number of tasks at once, in the order in which they came. */
export class Semaphore {
  private readonly waiting = new Fifo<() => void>();

  constructor(private free: number) {}

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      return await task();
    } finally {
      this.release();
    }
  }

  /** Waits for a place, and gives the function that frees it. Calling that again does nothing. */
  acquire(): Promise<() => void> {
    let isHeld = true;
    const release = (): void => {
      if (isHeld) this.release();
      isHeld = false;
    };
    if (this.free <= 0) return new Promise((resolve) => this.waiting.push(() => resolve(release)));
    this.free--;
    return Promise.resolve(release);
  }

  private release(): void {
    const next = this.waiting.shift();
    if (next) next();
    else this.free++;
  }
}

/** Counts unfinished work, for whoever waits for the end of it. */
export class WaitGroup {
  count: number = 0;
  private waiters: (() => void)[] = [];

  add(): void {
    this.count++;
  }

  remove(): void {
    if (--this.count > 0 || this.waiters.length === 0) return;
    for (const wake of this.waiters.splice(0)) wake();
  }

  whenZero(): Promise<void> {
    return this.count === 0 ? Promise.resolve() : new Promise((resolve) => this.waiters.push(resolve));
  }
}

/** Spreads a burst of synchronous steps over turns of the event loop, in the order in which they came. */
export class TurnPacer {
  /** Set while steps wait. Whoever awaits it goes on after all of them. */
  backlog: Promise<void> | undefined;
  private steps: number = 0;

  constructor(
    private readonly stepsPerTurn: number,
    private readonly clock: { soon(wake: () => void): unknown },
  ) {}

  /** Counts a step. Gives what it must wait for, or `undefined` if it may run now. */
  next(): Promise<void> | undefined {
    if (++this.steps <= this.stepsPerTurn) return this.backlog;
    this.steps = 1;
    const turn: Promise<void> = Promise.resolve(this.backlog)
      .then(() => new Promise<void>((resolve) => this.clock.soon(resolve)))
      .then(() => {
        if (this.backlog === turn) this.backlog = undefined;
      });
    return (this.backlog = turn);
  }
}
