import { Fifo } from '../../primitives/fifo.js';
import type { RabbitError } from '../../primitives/errors.js';
import { type BufferCaps, VALUE_OVERHEAD_BYTES } from '../wire/buffer-caps.js';
import type { Call, CallObserver } from './call.js';

type Result = IteratorResult<unknown, undefined>;

interface Unread {
  readonly value: unknown;
  readonly weight: number;
}

/** `ended`: the call is over, and the values that came before its end or its error are still read. */
type State = { readonly is: 'new' | 'running' } | { readonly is: 'ended'; readonly error?: RabbitError };

const DONE: Result = Object.freeze({ done: true, value: undefined });

/**
 * One iteration of `rpc.iterate`. The first `next()` sends the request, and `return()` cancels it.
 * Its fields are private at run time too, so that logging it shows neither a payload nor the connection.
 */
export class ReplyIterator implements AsyncIterableIterator<unknown> {
  readonly #place: (observer: CallObserver) => Call | undefined;
  readonly #caps: BufferCaps;
  readonly #unread = new Fifo<Unread>();
  /** The calls of `next()` that wait for a value. */
  readonly #readers = new Fifo<(result: Result | Promise<Result>) => void>();
  #unreadBytes: number = 0;
  #state: State = { is: 'new' };
  #call: Call | undefined;

  constructor(place: (observer: CallObserver) => Call | undefined, caps: BufferCaps) {
    this.#place = place;
    this.#caps = caps;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<Result> {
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

  return(): Promise<Result> {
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
    const { maxBufferedBytes } = this.#caps;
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
