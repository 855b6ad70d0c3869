import { AsyncLocalStorage } from 'node:async_hooks';

const contexts: AsyncLocalStorage<unknown>[] = [];

/** Makes an async context that says something about the present transaction. */
export function transactionContext<Store>(): AsyncLocalStorage<Store | undefined> {
  const context = new AsyncLocalStorage<Store | undefined>();
  contexts.push(context);
  return context;
}

/**
 * Runs `work` outside those contexts, and inside the app's own, such as a trace. A pool's socket keeps the context in
 * which it was opened, and would pass a transaction on to the callbacks and streams of every later borrower.
 */
export function outsideTransactions<T>(work: () => T): T {
  return contexts.reduce<() => T>((inner, context) => () => context.run(undefined, inner), work)();
}
