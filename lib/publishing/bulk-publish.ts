import { isObservable, type Observable, type Observer, type Subscriber } from 'rxjs';
import { AwaitableObservable } from '../async/awaitable.js';
import { inPresentContext } from '../async/bound-observer.js';
import { type RabbitError, refusal } from '../message/errors.js';
import type { PublishObserver, PublishReceipt } from './dispatcher.js';
import type { PublishOptions } from './building/publish-options.js';

export interface PublishItem {
  exchange: string;
  routingKey: string;
  payload: unknown;
  options?: PublishOptions;
}

export type PublishSource = Iterable<PublishItem> | AsyncIterable<PublishItem> | Observable<PublishItem>;

/** Results come as the broker answers, which is not always the source's order. `index` counts from 0. */
export type PublishResult = { readonly index: number; readonly item: PublishItem } & (
  ({ readonly ok: true } & PublishReceipt) | { readonly ok: false; readonly error: RabbitError }
);

export interface PublishTotals {
  readonly confirmed: number;
  readonly failed: number;
}

export interface BulkDeps {
  publish(item: PublishItem, observer: PublishObserver): void;
  /** Whether the buffer is filling up, so that the next item should wait for a confirm. */
  isCrowded(): boolean;
}

const WINDOW = 1000;

export class BulkPublish extends AwaitableObservable<PublishResult, PublishTotals> {
  constructor(source: PublishSource, deps: BulkDeps) {
    super((subscriber) => void new BulkRun(deps, subscriber).drain(source));
  }

  protected override execute(): Promise<PublishTotals> {
    const totals = { confirmed: 0, failed: 0 };
    return this.forEach(({ ok }) => {
      totals[ok ? 'confirmed' : 'failed']++;
    }).then(() => totals);
  }
}

class BulkRun {
  private index: number = 0;
  private inFlight: number = 0;
  /** No later item could be published either. */
  private closed: RabbitError | undefined;
  private wake: (() => void) | undefined;
  private readonly observer: Observer<PublishResult>;

  constructor(
    private readonly deps: BulkDeps,
    private readonly subscriber: Subscriber<PublishResult>,
  ) {
    this.observer = inPresentContext(subscriber);
  }

  /** When the source fails, the results of what it gave before come first. */
  async drain(source: PublishSource): Promise<void> {
    let failure: { error: unknown } | undefined;
    try {
      await (isObservable(source) ? this.follow(source) : this.pull(source));
    } catch (error) {
      failure = { error };
    }
    while (this.inFlight > 0) await this.nextAnswer();
    if (failure) this.subscriber.error(failure.error);
    else this.subscriber.complete();
  }

  private async pull(source: Iterable<PublishItem> | AsyncIterable<PublishItem>): Promise<void> {
    if (
      typeof source !== 'object' ||
      source === null ||
      !(Symbol.iterator in source || Symbol.asyncIterator in source)
    ) {
      throw refusal('INVALID_MESSAGE', 'publishAll takes an iterable, an async iterable or an observable');
    }
    for await (const item of source) {
      this.publish(item);
      while (this.inFlight >= WINDOW || (this.inFlight > 0 && this.deps.isCrowded())) await this.nextAnswer();
      // Items that fail at once never wait for the broker, and would starve the event loop.
      if (this.inFlight === 0 && this.index % WINDOW === 0) await new Promise(setImmediate);
      if (this.closed) throw this.closed;
      if (this.subscriber.closed) return;
    }
  }

  /** An observable cannot be slowed down, so only the publisher's buffer bounds it. */
  private follow(source: Observable<PublishItem>): Promise<void> {
    return new Promise((complete, error) => {
      const next = (item: PublishItem): void => (this.closed ? error(this.closed) : this.publish(item));
      this.subscriber.add(source.subscribe({ next, error, complete }));
    });
  }

  private publish(item: PublishItem): void {
    const index = this.index++;
    const report = (result: PublishResult): void => {
      this.inFlight--;
      if (!result.ok && result.error.code === 'CLOSED') this.closed = result.error;
      this.observer.next(result);
      this.wake?.();
    };
    this.inFlight++;
    this.deps.publish(item, {
      succeed: (receipt) => report({ index, item, ok: true, ...receipt }),
      fail: (error) => report({ index, item, ok: false, error }),
    });
  }

  private nextAnswer(): Promise<void> {
    return new Promise((resolve) => (this.wake = resolve));
  }
}
