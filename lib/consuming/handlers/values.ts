import { isObservable, type Observable } from 'rxjs';
import { onAbort } from '../../async/waiting.js';

export type Values = Observable<unknown> | AsyncIterable<unknown>;

/** An iterable that never waits would starve the event loop, and with it the handler's own timeout. */
const VALUES_PER_TURN = 1000;

export function isValues(result: unknown): result is Values {
  return (
    typeof result === 'object' && result !== null && (Symbol.asyncIterator in result || isObservable(result))
  );
}

/** Runs an observable or async iterable to its end, or until `signal` aborts, and gives its last value. */
export async function lastOf(
  values: Values,
  signal: AbortSignal,
  sink: ((value: unknown) => Promise<void>) | undefined,
): Promise<unknown> {
  if (isObservable(values)) return lastEmitted(values, signal, sink);
  let last: unknown;
  let count = 0;
  for await (last of values) {
    if (signal.aborted) break;
    await sink?.(last);
    if (++count % VALUES_PER_TURN === 0) await new Promise(setImmediate);
  }
  return last;
}

function lastEmitted(
  values: Observable<unknown>,
  signal: AbortSignal,
  sink: ((value: unknown) => Promise<void>) | undefined,
): Promise<unknown> {
  return new Promise((resolve, reject) => {
    let last: unknown;
    let sent = Promise.resolve();
    const fail = (error: unknown): void => {
      reject(error);
      subscription.unsubscribe();
    };
    const subscription = values.subscribe({
      next: (value) => {
        last = value;
        if (sink) (sent = sent.then(() => (signal.aborted ? undefined : sink(value)))).catch(fail);
      },
      error: (error: unknown) => void sent.then(() => reject(error), reject),
      complete: () => void sent.then(() => resolve(last), reject),
    });
    subscription.add(onAbort(signal, () => fail(signal.reason)));
  });
}
