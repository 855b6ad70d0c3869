import { AsyncResource } from 'node:async_hooks';
import { lastValueFrom, Observable, type Subscriber, type TeardownLogic, toArray } from 'rxjs';
import type { RpcContract } from '../../messages/contracts/contract.js';
import { inPresentContext } from '../../primitives/async.js';
import { ignore, type RabbitError } from '../../primitives/errors.js';
import { Fifo } from '../../primitives/fifo.js';
import { AwaitableObservable } from '../../primitives/observables.js';
import type { NestTarget } from '../../publishing/building/targets.js';
import { VALUE_OVERHEAD_BYTES } from '../wire/reply-format.js';
import type { Call, CallObserver, PendingRequest } from './call.js';
import type { GatherAnswer } from './gather.js';
import type {
  CallOptions,
  CallStyle,
  GatherOptions,
  IterateOptions,
  RequestMultiplexer,
} from './request-multiplexer.js';

/**
 * A queue's name, an exchange and key, or a handler of `@nestjs/microservices`. When a key matches several queues, each
 * handles the request and the first reply wins; a stream then fails.
 */
export type RpcTarget = string | { exchange: string; routingKey: string } | NestTarget;

/**
 * Calls RPC handlers. A call is cold: each subscription is a new request, and unsubscribing abandons it.
 * The request belongs to the async context in which the method was called, wherever it is awaited.
 * A call always ends, with a value or with a `RabbitError` that says why.
 *
 * @example
 * const price = await this.rpc.call(GetPrice, { sku: 'tea' }, { timeoutMs: 5000 });
 * for await (const row of this.rpc.iterate(ExportOrders, { month: '2026-11' })) await file.write(row);
 */
export class RpcClient {
  /** @internal */
  constructor(private readonly multiplexer: RequestMultiplexer) {}

  /** Gives the handler's result, or the last of its values. Fails at once when the queue does not exist. */
  call<Request, Reply>(
    contract: RpcContract<Request, Reply, unknown, unknown>,
    request: NoInfer<Request>,
    options?: CallOptions,
  ): AwaitableObservable<Reply>;
  call<Reply = unknown>(
    target: RpcTarget,
    request: unknown,
    options?: CallOptions,
  ): AwaitableObservable<Reply>;
  call(target: unknown, request: unknown, options?: CallOptions): AwaitableObservable<unknown> {
    return new ColdCall(this.placer(target, request, options, 'call'));
  }

  /**
   * Gives each value of a handler that returns an async iterable or an observable, at the reader's pace: an async
   * iterable is pulled at most `window` values ahead. Each loop is a new request, and leaving the loop cancels the
   * handler. `timeoutMs` bounds each silence of the server, and does not run while the server waits for the reader.
   * When the caller dies, the server gives the stream up within `timeoutMs`. Another library's server cannot be slowed
   * or cancelled.
   */
  iterate<Request, Reply>(
    contract: RpcContract<Request, Reply, unknown, unknown>,
    request: NoInfer<Request>,
    options?: IterateOptions,
  ): AsyncIterable<Reply>;
  iterate<Reply = unknown>(
    target: RpcTarget,
    request: unknown,
    options?: IterateOptions,
  ): AsyncIterable<Reply>;
  iterate(target: unknown, request: unknown, options?: IterateOptions): AsyncIterable<unknown> {
    const place = this.placer(target, request, options, 'iterate');
    const { maxBytes } = this.multiplexer.deps.bufferLimit;
    return { [Symbol.asyncIterator]: () => new ReplyIterator(place, maxBytes) };
  }

  /**
   * Emits each value of a handler that returns an observable or an async iterable. `timeoutMs` bounds each silence.
   * The subscriber cannot slow the handler down, so prefer `iterate` for a long stream.
   */
  stream<Request, Reply>(
    contract: RpcContract<Request, Reply, unknown, unknown>,
    request: NoInfer<Request>,
    options?: CallOptions,
  ): Observable<Reply>;
  stream<Reply = unknown>(target: RpcTarget, request: unknown, options?: CallOptions): Observable<Reply>;
  stream(target: unknown, request: unknown, options?: CallOptions): Observable<unknown> {
    const place = this.placer(target, request, options, 'stream');
    return new Observable((subscriber) => teardownOf(place(inPresentContext(subscriber))));
  }

  /**
   * Asks every instance whose handler has `broadcast: true`, or every queue that an exchange routes to. Emits one
   * answer for each responder, and completes at `count` or at the deadline. Awaiting it gives the list, which is empty
   * if all were silent. Fails with `NO_RESPONDER` when nobody listens, and with `CONNECTION_LOST` when further answers
   * cannot arrive. It fails with `RPC_TIMEOUT` when the broker has not confirmed the request by the deadline. After
   * `pipe()`, awaiting gives only the last value.
   *
   * @example
   * const answers = await this.rpc.gather(CacheSize, 'prices', { timeoutMs: 1000 });
   * const sizes = answers.filter((answer) => answer.ok).map(({ value }) => value);
   */
  gather<Request, Reply>(
    contract: RpcContract<Request, Reply, unknown, unknown>,
    request: NoInfer<Request>,
    options?: GatherOptions,
  ): AwaitableObservable<GatherAnswer<Reply>, GatherAnswer<Reply>[]>;
  gather<Reply = unknown>(
    target: Exclude<RpcTarget, NestTarget>,
    request: unknown,
    options?: GatherOptions,
  ): AwaitableObservable<GatherAnswer<Reply>, GatherAnswer<Reply>[]>;
  gather(
    target: unknown,
    request: unknown,
    options?: GatherOptions,
  ): AwaitableObservable<unknown, unknown[]> {
    const origin = new AsyncResource('nestjs-warren');
    return new ColdGather((observer) =>
      origin.runInAsyncScope(() => this.multiplexer.gather(target, request, options, observer)),
    );
  }

  private placer(target: unknown, request: unknown, options: unknown, style: CallStyle): PlaceCall {
    const { multiplexer } = this;
    const origin = new AsyncResource('nestjs-warren');
    return (observer) =>
      origin.runInAsyncScope(() => multiplexer.place(target, request, options, style, observer));
  }
}

/** Sends one request. */
type PlaceCall = (observer: CallObserver) => Call | undefined;

/** The field is private at run time too, so that logging a call shows neither its payload nor the connection. */
class ColdCall extends AwaitableObservable<unknown> {
  readonly #place: PlaceCall;

  constructor(place: PlaceCall) {
    super(subscribeToCall);
    this.#place = place;
  }

  place(observer: CallObserver): Call | undefined {
    return this.#place(observer);
  }

  protected override execute(): Promise<unknown> {
    return new Promise((next, error) => void this.place({ next, error, complete: ignore }));
  }
}

function subscribeToCall(this: Observable<unknown>, subscriber: Subscriber<unknown>): TeardownLogic {
  return teardownOf((this as ColdCall).place(inPresentContext(subscriber)));
}

class ColdGather extends AwaitableObservable<unknown, unknown[]> {
  constructor(place: (observer: CallObserver) => PendingRequest | undefined) {
    super((subscriber) => teardownOf(place(inPresentContext(subscriber))));
  }

  protected override execute(): Promise<unknown[]> {
    return lastValueFrom(toArray()(this));
  }
}

function teardownOf(call: PendingRequest | undefined): TeardownLogic {
  return () => call?.abandon();
}

type NextResult = IteratorResult<unknown, undefined>;

interface Unread {
  readonly value: unknown;
  readonly weight: number;
}

/** `ended`: the call is over, and the values that came before its end or its error are still read. */
type IterationState =
  { readonly is: 'new' | 'running' } | { readonly is: 'ended'; readonly error?: RabbitError };

const DONE: NextResult = Object.freeze({ done: true, value: undefined });

/**
 * One iteration of `rpc.iterate`. The first `next()` sends the request, and `return()` cancels it.
 * The fields are private at run time too, so that logging an iterator shows neither a payload nor the connection.
 */
class ReplyIterator implements AsyncIterableIterator<unknown> {
  readonly #place: PlaceCall;
  readonly #maxBufferedBytes: number;
  readonly #unread = new Fifo<Unread>();
  /** The calls of `next()` that wait for a value. */
  readonly #readers = new Fifo<(result: NextResult | Promise<NextResult>) => void>();
  #unreadBytes: number = 0;
  #state: IterationState = { is: 'new' };
  #call: Call | undefined;

  constructor(place: PlaceCall, maxBufferedBytes: number) {
    this.#place = place;
    this.#maxBufferedBytes = maxBufferedBytes;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<NextResult> {
    if (this.#state.is === 'new') this.#start();
    const unread = this.#unread.shift();
    if (unread) {
      this.#unreadBytes -= unread.weight;
      this.#call?.valueRead();
      return Promise.resolve({ done: false, value: unread.value });
    }
    if (this.#state.is !== 'ended') return new Promise((resolve) => this.#readers.push(resolve));
    const { error } = this.#state;
    this.#state = { is: 'ended' };
    return error ? Promise.reject(error) : Promise.resolve(DONE);
  }

  return(): Promise<NextResult> {
    this.#unread.takeAll();
    this.#end();
    this.#state = { is: 'ended' };
    this.#call?.abandon();
    return Promise.resolve(DONE);
  }

  #start(): void {
    this.#state = { is: 'running' };
    this.#call = this.#place({
      next: (value, bytes = 0) => this.#add(value, bytes + VALUE_OVERHEAD_BYTES),
      error: (error) => this.#end(error),
      complete: () => this.#end(),
    });
  }

  #add(value: unknown, weight: number): void {
    const reader = this.#readers.shift();
    if (reader) {
      this.#call?.valueRead();
      return reader({ done: false, value });
    }
    this.#unread.push({ value, weight });
    this.#unreadBytes += weight;
    const maxBufferedBytes = this.#maxBufferedBytes;
    const window = this.#call?.plan.offer?.window ?? 0;
    if (this.#unread.size <= window || this.#unreadBytes <= maxBufferedBytes) return;
    const backlog = `${this.#unread.size} values are unread, and maxBufferedBytes is ${maxBufferedBytes}`;
    this.#call?.fail('BUFFER_FULL', `its server has no flow control: ${backlog}`);
  }

  #end(error?: RabbitError): void {
    if (this.#state.is === 'ended') return;
    this.#state = { is: 'ended', error };
    if (error?.code === 'ABORTED') this.#unread.takeAll();
    for (const reader of this.#readers.takeAll()) reader(this.next());
  }
}
