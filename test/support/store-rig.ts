import { expect } from 'vitest';
import type { Placement, ReadLimits, RelayRow } from '../../lib/persistence/store/outbox-store.js';
import type { OpenedTransaction, Store, TransactionTerms } from '../../lib/persistence/store/store.js';
import { Clock } from '../../lib/primitives/clock.js';

/** A store without tables, and what the contract must be able to do to it from outside. */
export interface StoreUnderTest {
  readonly store: Store;
  /** Runs `work` in a transaction that the app opens and commits itself. */
  inAppTransaction: (work: (tx: unknown) => Promise<unknown>) => Promise<unknown>;
  /** Cuts the connection of an open transaction. */
  disconnect: (tx: unknown) => Promise<void>;
  /** Makes an open transaction lose its connection once it has asked to commit. */
  disconnectAtCommit: (tx: unknown) => Promise<unknown>;
  /** Makes the database refuse writes from now on, as the old primary does after a failover. */
  refuseWrites: () => Promise<void>;
  /** An ORM may refuse the handle of an ended transaction with an error of its own, and not show that it has ended. */
  readonly isOrm?: boolean;
}

export type StoreFactory = (clock: Clock) => Promise<StoreUnderTest>;

export const HOUR_MS = 3_600_000;
export const ALL: ReadLimits = { rows: 100, bytes: 1_000_000, except: [] };

/** Strings that a careless column or collation would refuse, change or take for one another. */
export const LOOKALIKES = ['abc', 'ABC', 'abc ', 'ábc', 'a\0bc', '\ud800', '\ud801', `"'\\?$1`];

/** The real time, until a test skips some of it. From then on it stands in for the database's. */
class SkippableClock extends Clock {
  override isVirtual = false;
  private skippedMs = 0;

  override now(): number {
    return super.now() + this.skippedMs;
  }

  skip(ms: number): void {
    this.isVirtual = true;
    this.skippedMs += ms;
  }
}

export function gate<T = void>() {
  let open!: (value: T) => void;
  const opened = new Promise<T>((resolve) => (open = resolve));
  return { open, opened };
}

/** The tests put a message's name where its envelope belongs, which a store does not read. */
export const namesOf = (rows: readonly Pick<RelayRow, 'envelope'>[]) => rows.map(({ envelope }) => envelope);

/** A migrated store, with short forms for the owner `shop`. */
export async function storeRig(create: StoreFactory) {
  const clock = new SkippableClock();
  const subject = await create(clock);
  const { store } = subject;
  await store.prepare();
  await store.schema.migrate();
  const relay = store.relay('shop');

  type Work<T> = (tx: OpenedTransaction) => Promise<T>;
  const run = <T>(work: Work<T>, terms: Partial<TransactionTerms> = {}) =>
    store.transactions.run({ signal: new AbortController().signal, timeoutMs: 0, ...terms }, work);
  const commit = async <T>(work: Work<T>, terms?: Partial<TransactionTerms>): Promise<T> => {
    const end = await run(work, terms);
    if (end.kind === 'committed') return end.value;
    throw end.error;
  };
  const add = async (tx: OpenedTransaction, name: string, placement: Placement = {}, owner = 'shop') => {
    const change = { kind: 'add', envelope: name, body: Buffer.from(name), ...placement } as const;
    expect(await store.outbox(owner).apply(tx.handle, change, tx.id)).toEqual({
      transactionId: tx.id,
      isDone: true,
    });
  };
  /** Commits messages whose key is the first letter of their name. */
  const write = (...names: string[]) =>
    commit(async (tx) => {
      for (const name of names) await add(tx, name, { key: name[0] });
    });
  /** Does some work, and keeps its transaction open until the test ends it. */
  const leaveOpen = async (work: Work<unknown>, terms?: Partial<TransactionTerms>) => {
    const [worked, ending] = [gate(), gate<boolean>()];
    const ended = commit(async (tx) => {
      await work(tx);
      worked.open();
      if (!(await ending.opened)) throw new Error('rolled back');
    }, terms);
    await Promise.race([worked.opened, ended]);
    return {
      commit: () => (ending.open(true), ended),
      rollBack: () => (ending.open(false), expect(ended).rejects.toThrow('rolled back')),
    };
  };
  const ready = async () => namesOf(await relay.ready(ALL));
  return { ...subject, clock, relay, run, commit, add, write, leaveOpen, ready };
}
