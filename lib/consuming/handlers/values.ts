import { isObservable, type Observable, Subject, takeUntil } from 'rxjs';
import { Outcome } from '../../messages/outcome.js';
import { isThenable, onAbort } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import { Fifo } from '../../primitives/fifo.js';

export type Values = Observable<unknown> | AsyncIterable<unknown>;

/** Takes the values of a handler, one after another. */
export interface ValueSink {
  (value: unknown): Promise<void>;
  /** An observable cannot be slowed. Gives the failure when this many of its values are too many to keep waiting. */
  overflow?(waitingCount: number): Error | undefined;
}

/** The sink of each attempt that has one, by the attempt's signal. */
const sinks = new WeakMap<AbortSignal, ValueSink>();

/** Who is told when an async iterable fails after its attempt was aborted, by the attempt's signal. */
const lateFailureListeners = new WeakMap<AbortSignal, (error: unknown) => void>();

/** An iterable that never waits would starve the event loop, and with it the handler's own timeout. */
const VALUES_PER_TURN = 1000;

export function isValues(result: unknown): result is Values {
  return (
    typeof result === 'object' && result !== null && (Symbol.asyncIterator in result || isObservable(result))
  );
}

/** `ValueSink.overflow`, for an iterable that buffers an observable on its way to `lastOf`, as interceptors do. */
export function overflowOf(signal: AbortSignal, waitingCount: number): Error | undefined {
  return sinks.get(signal)?.overflow?.(waitingCount);
}

/** An aborted attempt has its result already, so a failure such as that of a `finally` block would go unseen. */
export function onLateFailure(signal: AbortSignal, listener: (error: unknown) => void): void {
  lateFailureListeners.set(signal, listener);
}

/** Does nothing before the abort, or for an error that only passes the abort on. */
export function reportIfLate(signal: AbortSignal, error: unknown): void {
  if (!signal.aborted || error === signal.reason) return;
  if (error instanceof Error && (error.name === 'AbortError' || error.cause === signal.reason)) return;
  lateFailureListeners.get(signal)?.(error);
}

/** Runs an observable or async iterable to its end, or until `signal` aborts, and gives its last value. */
export async function lastOf(
  values: Values,
  signal: AbortSignal,
  clock: Clock,
  sink?: ValueSink,
): Promise<unknown> {
  if (isObservable(values)) return lastEmitted(values, signal, sink);
  if (sink) sinks.set(signal, sink);
  let last: unknown;
  let count = 0;
  let sinkFailure: { error: unknown } | undefined;
  try {
    for await (last of values) {
      if (signal.aborted) break;
      try {
        await sink?.(last);
      } catch (error) {
        // A loop that is left by a throw discards the error of the iterable's own cleanup.
        sinkFailure = { error };
        break;
      }
      if (++count % VALUES_PER_TURN === 0) await new Promise<void>((wake) => void clock.soon(wake));
    }
  } catch (error) {
    reportIfLate(signal, error);
    if (!sinkFailure) throw error;
  }
  if (sinkFailure) throw sinkFailure.error;
  return last;
}

function lastEmitted(
  values: Observable<unknown>,
  signal: AbortSignal,
  sink: ValueSink | undefined,
): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const waiting = new Fifo<unknown>();
    // Unlike a subscription, this also stops a source that emits during `subscribe`.
    const stop = new Subject<void>();
    let last: unknown;
    let sending: Promise<void> | undefined;
    const fail = (error: unknown): void => {
      reject(error);
      stop.next();
      waiting.takeAll();
    };
    const send = async (): Promise<void> => {
      // The source's first burst is taken whole before any of it is sent.
      await Promise.resolve();
      while (waiting.size > 0 && !signal.aborted) await sink?.(waiting.shift());
      sending = undefined;
    };
    const afterSending = (end: () => void): void => void Promise.resolve(sending).then(end);
    const subscription = takeUntil(stop)(values).subscribe({
      next: (value) => {
        last = value;
        if (!sink) return;
        waiting.push(value);
        const overflow = sink.overflow?.(waiting.size);
        if (overflow) fail(overflow);
        else sending ??= send().catch(fail);
      },
      error: (error: unknown) => afterSending(() => reject(error)),
      complete: () => afterSending(() => resolve(last)),
    });
    subscription.add(onAbort(signal, () => fail(signal.reason)));
  });
}

/** Stands in a batch's list of outcomes for a message that failed, whatever became of the others. */
export class FailedItem {
  constructor(readonly error: unknown) {}
}

/** What stands in that list for something that was thrown. */
export function itemFailure(thrown: unknown): Outcome | FailedItem {
  return thrown instanceof Outcome ? thrown : new FailedItem(thrown);
}

/** For a list that holds promises, as `payloads.map(async ...)` gives: what each of them ends with. */
export function eachSettled(result: unknown): Promise<unknown[]> | undefined {
  if (!Array.isArray(result) || !result.some(isThenable)) return undefined;
  return Promise.all(result.map((item) => Promise.resolve(item).catch(itemFailure)));
}

/** Whether a batch handler's result is a list with a verdict for each message. */
export function isOneEach(result: unknown): result is unknown[] {
  return (
    Array.isArray(result) && result.some((item) => item instanceof Outcome || item instanceof FailedItem)
  );
}

/** What a batch handler's result says about each message. Throws when a list of outcomes has another length. */
export function resultsFor(result: unknown, count: number): readonly unknown[] {
  if (!isOneEach(result)) return Array.from({ length: count }, () => result);
  if (result.length === count) return result;
  throw new Error(`the handler returned ${result.length} outcomes for ${count} messages`);
}
