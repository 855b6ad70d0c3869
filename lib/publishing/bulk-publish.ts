import { AsyncResource } from 'node:async_hooks';
import { isObservable, type Observable, type Observer, type Subscriber } from 'rxjs';
import type { EventContract, QueueContract } from '../messages/contracts/contract.js';
import { inPresentContext } from '../primitives/async.js';
import { brand } from '../primitives/both-builds.js';
import type { Clock } from '../primitives/clock.js';
import { RabbitError, refusal } from '../primitives/errors.js';
import { AwaitableObservable } from '../primitives/observables.js';
import type { PublishOptions, SendOptions } from './building/publish-options.js';
import type { PublishObserver, PublishReceipt } from './dispatcher.js';

export interface PublishItem {
  exchange: string;
  routingKey: string;
  payload: unknown;
  options?: PublishOptions;
}

/** An item of `publishAll` that goes as `send` or `emit` would send it. */
export interface ContractItem<In = any> {
  contract: QueueContract<In, unknown> | EventContract<In, unknown>;
  payload: In;
  /** `delayMs` is for a queue only. */
  options?: SendOptions;
}

/** `Item` with the payload type that its contract asks for. */
export type MatchingPayload<Item> = Item extends { contract: ContractItem<infer In>['contract'] }
  ? { payload: In }
  : never;

/** An observable cannot be held back, so what does not fit the publisher's buffer fails with `BUFFER_FULL`. */
export type PublishSource<Item = PublishItem> = Iterable<Item> | AsyncIterable<Item> | Observable<Item>;

/** Results come as the broker answers, which is not always the source's order. `index` counts from 0. */
export type PublishResult<Item = PublishItem> = { readonly index: number; readonly item: Item } & (
  ({ readonly ok: true } & PublishReceipt) | { readonly ok: false; readonly error: RabbitError }
);

export interface PublishTotals {
  readonly confirmed: number;
  /** Always 0, since an awaited `publishAll` rejects when a message failed. */
  readonly failed: number;
}

interface BulkDeps<Item> {
  readonly clock: Clock;
  publish(item: Item, observer: PublishObserver): void;
  /** Whether the buffer is filling up, so that the next item should wait for a confirm. */
  isCrowded(): boolean;
}

const WINDOW = 1000;
const ROUTE_KEYS: readonly string[] = ['exchange', 'routingKey', 'payload', 'options'];
const CONTRACT_KEYS: readonly string[] = ['contract', 'payload', 'options'];

export class BulkPublish<Item> extends AwaitableObservable<PublishResult<Item>, PublishTotals> {
  constructor(source: PublishSource<Item>, deps: BulkDeps<Item>) {
    // The messages belong to the context of the call, as those of `send` do, wherever it is awaited.
    const origin = new AsyncResource('nestjs-warren');
    super((subscriber) => {
      const run = new BulkRun(deps, subscriber);
      void origin.runInAsyncScope(() => run.drain(source));
    });
  }

  protected override async execute(): Promise<PublishTotals> {
    const tally = new Tally();
    await this.forEach((result) => tally.add(result.index, result.ok ? undefined : result.error));
    if (tally.failed > 0) throw new PublishAllError(tally);
    return { confirmed: tally.confirmed, failed: 0 };
  }
}

/** A key that the item's form does not have is a mistake, such as `delayMs` beside `payload`. */
function strayKeyOf(item: unknown): RabbitError | undefined {
  if (typeof item !== 'object' || item === null) return undefined;
  const fields = item as Record<string, unknown>;
  const keys = fields.contract === undefined ? ROUTE_KEYS : CONTRACT_KEYS;
  for (const key in fields) {
    if (keys.includes(key) || fields[key] === undefined) continue;
    const remedy = `it takes ${keys.join(', ')}; an option such as delayMs goes in options`;
    return refusal('INVALID_MESSAGE', `An item has the unknown key "${key}": ${remedy}`);
  }
  return undefined;
}

/** One subscription to a `publishAll`. */
class BulkRun<Item> {
  private index: number = 0;
  private inFlight: number = 0;
  /** Set once the module has closed, after which no item can be published. */
  private closed: RabbitError | undefined;
  private wake: (() => void) | undefined;
  private readonly observer: Observer<PublishResult<Item>>;

  constructor(
    private readonly deps: BulkDeps<Item>,
    private readonly subscriber: Subscriber<PublishResult<Item>>,
  ) {
    this.observer = inPresentContext(subscriber);
  }

  /** When the source fails, the results of its earlier items are emitted first. */
  async drain(source: PublishSource<Item>): Promise<void> {
    let failure: { error: unknown } | undefined;
    try {
      await (isObservable(source) ? this.follow(source) : this.pull(source));
    } catch (error) {
      failure = { error };
    }
    while (this.inFlight > 0) await this.nextAnswer();
    if (failure) this.observer.error(failure.error);
    else this.observer.complete();
  }

  private async pull(source: Iterable<Item> | AsyncIterable<Item>): Promise<void> {
    const isIterable =
      typeof source === 'object' && source && (Symbol.iterator in source || Symbol.asyncIterator in source);
    if (!isIterable)
      throw refusal('INVALID_MESSAGE', 'publishAll takes an iterable, an async iterable or an observable');
    for await (const item of source) {
      this.publish(item);
      while (this.inFlight >= WINDOW || (this.inFlight > 0 && this.deps.isCrowded())) await this.nextAnswer();
      // Items that fail at once never wait for the broker, and would starve the event loop.
      if (this.inFlight === 0 && this.index % WINDOW === 0)
        await new Promise<void>((resolve) => this.deps.clock.soon(resolve));
      if (this.closed) throw this.closed;
      if (this.subscriber.closed) return;
    }
  }

  /** An observable cannot be slowed down, so only the publisher's buffer bounds it. */
  private follow(source: Observable<Item>): Promise<void> {
    return new Promise((complete, error) => {
      const next = (item: Item): void => (this.closed ? error(this.closed) : this.publish(item));
      this.subscriber.add(source.subscribe({ next, error, complete }));
    });
  }

  private publish(item: Item): void {
    const index = this.index++;
    const report = (result: PublishResult<Item>): void => {
      this.inFlight--;
      if (!result.ok && result.error.code === 'CLOSED') this.closed = result.error;
      this.observer.next(result);
      this.wake?.();
    };
    this.inFlight++;
    const stray = strayKeyOf(item);
    if (stray) return report({ index, item, ok: false, error: stray });
    this.deps.publish(item, {
      succeed: (receipt) => report({ index, item, ok: true, ...receipt }),
      fail: (error) => report({ index, item, ok: false, error }),
    });
  }

  private nextAnswer(): Promise<void> {
    return new Promise((resolve) => (this.wake = resolve));
  }
}

/**
 * An awaited `publishAll` rejects with this when any message failed. The other messages were still sent. `code` is
 * that of the first failure, and `maybeDelivered` is `false` only when no message at all arrives.
 */
export class PublishAllError extends RabbitError {
  override readonly name: string = 'PublishAllError';
  readonly confirmed: number;
  readonly failed: number;
  /** The first ten failures. To see each one with its item, subscribe instead of awaiting. */
  readonly errors: readonly RabbitError[];

  /** @internal */
  constructor({ confirmed, failed, errors, firstIndex, maybeDelivered }: Tally) {
    const first = errors[0]!;
    const counts = `${failed} of ${confirmed + failed} messages failed`;
    super(first.code, `${counts}. The first was item ${firstIndex}: ${first.message}`, {
      cause: first,
      maybeDelivered,
    });
    this.confirmed = confirmed;
    this.failed = failed;
    this.errors = errors;
  }
}
brand(PublishAllError, 'PublishAllError');

const KEPT_ERRORS = 10;

/** Counts the results of one `publishAll`. */
class Tally {
  confirmed: number = 0;
  failed: number = 0;
  firstIndex: number | undefined;
  maybeDelivered: boolean = false;
  readonly errors: RabbitError[] = [];

  add(index: number, error: RabbitError | undefined): void {
    if (error?.maybeDelivered !== false) this.maybeDelivered = true;
    if (!error) this.confirmed++;
    else if (++this.failed <= KEPT_ERRORS) this.errors.push(error);
    if (error) this.firstIndex ??= index;
  }
}
