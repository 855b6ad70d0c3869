import { AsyncResource } from 'node:async_hooks';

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
