import { AsyncLocalStorage } from 'node:async_hooks';

/** Before Node 24 each storage slows every promise of the process, so the contexts share one, with a slot for each. */
const storage = new AsyncLocalStorage<readonly unknown[] | undefined>();
let slots: number = 0;

type TransactionContext<Store> = Pick<AsyncLocalStorage<Store | undefined>, 'getStore' | 'disable'> & {
  run<T>(store: Store | undefined, work: () => T): T;
};

/** Makes an async context that says something about the present transaction. */
export function transactionContext<Store>(): TransactionContext<Store> {
  const slot = slots++;
  return {
    getStore: () => storage.getStore()?.[slot] as Store | undefined,
    run(store, work) {
      const present = storage.getStore() ?? [];
      if (present[slot] === store) return work();
      const stores = [...present];
      stores[slot] = store;
      return storage.run(stores, work);
    },
    disable: () => storage.disable(),
  };
}

/**
 * Runs `work` outside those contexts, and inside the app's own, such as a trace. A pool's socket keeps the context in
 * which it was opened, and would pass a transaction on to the callbacks and streams of every later borrower.
 */
export function outsideTransactions<T>(work: () => T): T {
  return storage.run(undefined, work);
}
