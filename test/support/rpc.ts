import { type MessageContext, RabbitMonitor, RpcClient } from 'nestjs-warren';
import { expect, onTestFinished, vi } from 'vitest';
import { type Deadline, Deadlines } from '../../lib/primitives/deadlines.js';
import * as waiting from '../../lib/primitives/async.js';
import { bootApp, type TestApp } from './boot-app.js';
import { recorder } from './recorder.js';

/** One app that both answers calls, with this handler, and makes them. */
export async function serve(
  decorator: Parameters<typeof recorder>[0],
  handle: Parameters<typeof recorder>[1],
  options?: NonNullable<Parameters<typeof bootApp>[0]>['options'],
) {
  const Server = recorder(decorator, handle);
  const app = await bootApp({ providers: [Server], options });
  return { Server, app, rpc: app.get(RpcClient) };
}

/** Reads to the end, and gives the values and the error that ended them, if one did. */
export async function drain<T>(source: AsyncIterable<T> | AsyncIterator<T>) {
  const iterable = Symbol.asyncIterator in source ? source : { [Symbol.asyncIterator]: () => source };
  const values: T[] = [];
  try {
    for await (const value of iterable) values.push(value);
    return { values, error: undefined };
  } catch (error) {
    return { values, error: error as any };
  }
}

export const numbers = (count: number) => [...Array(count).keys()];

/** A handler that counts from 0 up to its request, and shows how far it is and how many of its runs have ended. */
export function counter() {
  const state = { produced: 0, ended: 0 };
  async function* count(to: number) {
    try {
      for (let n = 0; n < to; n++) {
        state.produced++;
        yield n;
      }
    } finally {
      state.ended++;
    }
  }
  return Object.assign(state, { count });
}

export const untilAborted = (_: unknown, { signal }: MessageContext) =>
  new Promise((resolve) => signal.addEventListener('abort', () => resolve('too late')));

/** The deliveries that an app has received and not settled. */
export const heldRequests = (app: TestApp) => app.get(RabbitMonitor)['registry'].inFlight;

/** Counts the abort listeners that the library adds from now on, and that have been neither removed nor called. */
function watchAbortListeners() {
  const { onAbort } = waiting;
  const added = new Set<{ signal: AbortSignal }>();
  const spy = vi.spyOn(waiting, 'onAbort').mockImplementation((signal, listener) => {
    const entry = { signal };
    const remove = onAbort(signal, listener);
    added.add(entry);
    return () => {
      added.delete(entry);
      remove();
    };
  });
  onTestFinished(() => spy.mockRestore());
  return () => {
    expect(spy).toHaveBeenCalled();
    return [...added].filter(({ signal }) => !signal.aborted).length;
  };
}

/**
 * Watches the deadlines and abort listeners that are set from now on. The result waits until none is left and the apps
 * hold no request.
 */
export function watchLeftovers() {
  const listening = watchAbortListeners();
  const spy = vi.spyOn(Deadlines.prototype, 'set');
  onTestFinished(() => spy.mockRestore());
  const pending = () => spy.mock.results.filter(({ value }) => (value as Deadline).owner).length;
  return async (...apps: TestApp[]) => {
    expect(spy).toHaveBeenCalled();
    // Well under the default timeouts, so that a deadline cannot pass for cleaned up by running out.
    await expect
      .poll(() => [pending(), listening(), apps.filter(heldRequests).length], { timeout: 15_000 })
      .toEqual([0, 0, 0]);
  };
}
