import { describe, expect, test } from 'vitest';
import type { OutboxChange } from '../../lib/persistence/store/outbox-store.js';
import type {
  InboxEntry,
  InboxRecord,
  OpenedTransaction,
  SagaRow,
} from '../../lib/persistence/store/store.js';
import { Clock } from '../../lib/primitives/clock.js';
import { limitContract } from './store-limit-contract.js';
import { outboxContract } from './store-outbox-contract.js';
import { recurringContract } from './store-recurring-contract.js';
import { gate, HOUR_MS, LOOKALIKES, type StoreFactory, storeRig } from './store-rig.js';
import { statusContract } from './store-status-contract.js';

const entry = (id: string, others: Partial<InboxEntry> = {}) => ({
  entries: [{ owner: 'shop', identity: ['orders', id], pattern: '', ...others }],
});
const batch = (ids: readonly string[]) => ({ entries: ids.flatMap((id) => entry(id).entries) });
const areNew = async ({ recorded }: OpenedTransaction) => recorded!.map((one) => one.isNew);
const isNew = async ({ recorded }: OpenedTransaction) => recorded?.[0]?.isNew;
const saga = (key: string) => ({ name: 'checkout', key });
const running = (state: unknown): SagaRow => ({
  state,
  version: 1,
  timeouts: new Map(),
  isCompleted: false,
  endedBy: undefined,
});
const completed: SagaRow = { ...running({}), isCompleted: true, endedBy: { kind: 'abort', reason: 'late' } };
const failure = new Error('the work failed');

/** What every `Store` must do. `create` gives a new, empty one for each test. */
export function storeContract(create: StoreFactory): void {
  const rig = async () => {
    const parts = await storeRig(create);
    const sagas = parts.store.sagas('shop', HOUR_MS);
    const start = (key: string, row: SagaRow = running({})) =>
      parts.commit(async ({ handle }) => {
        expect(await sagas.lockOrAdd(handle, saga(key))).toBeUndefined();
        await sagas.save(handle, saga(key), row, true);
      });
    return { ...parts, sagas, start };
  };

  test("a saga's row takes changes along in their order, and only in the transaction that they are meant for", async () => {
    const { store, sagas, commit, add, relay, ready } = await rig();
    const message = (envelope: string, bytes = 1) =>
      ({ kind: 'add', envelope, body: Buffer.alloc(bytes), key: 'k' }) as const;
    const step = (changes: OutboxChange[], staleId?: string) =>
      commit(async ({ handle, id }) => {
        const isFirst = !(await sagas.lockOrAdd(handle, saga('a')));
        const next = { transactionId: staleId ?? id, changes };
        const made = await sagas.save(handle, saga('a'), running(changes.length), isFirst, next);
        if (staleId) return expect(made ?? 0).toBe(0);
        for (const change of changes.slice(made ?? 0)) await store.outbox('shop').apply(handle, change, id);
      });
    const later = { afterMs: HOUR_MS };
    const earlier = await commit((tx) => add(tx, 'old', { due: later, scheduleId: 'old' }).then(() => tx.id));

    await step([message('stray'), { kind: 'cancel', scheduleId: 'old' }], earlier);
    expect([await ready(), (await sagas.scheduledTimes(undefined, ['old'])).size]).toEqual([[], 1]);

    await step([
      { kind: 'cancel', scheduleId: 'none' },
      message('first'),
      { kind: 'cancel', scheduleId: 'old' },
      { ...message('new'), due: later, scheduleId: 'new' },
      message('large', 1_100_000),
      message('last'),
    ]);
    const many = Array.from({ length: 101 }, (_, at) => `m${at}`);
    await step(many.map((name) => message(name)));

    const rows = await relay.ready({ rows: 200, bytes: 2_000_000, except: [] });
    expect(rows.map(({ envelope }) => envelope)).toEqual(['first', 'large', 'last', ...many]);
    expect([...(await sagas.scheduledTimes(undefined, ['old', 'new'])).keys()]).toEqual(['new']);
    expect(await sagas.find(undefined, saga('a'))).toMatchObject({ state: 101 });
  });

  test('the schema is refused until it is migrated, which instances may do at once and again', async () => {
    const { store } = await create(new Clock());
    const { schema } = store;
    await store.prepare();
    await expect(schema.requireMigrated()).rejects.toMatchObject({ code: 'CONFIG' });

    expect(await Promise.all([schema.migrate(), schema.migrate()])).toContain(0);

    await schema.requireMigrated();
    expect(await schema.migrate()).toBe(schema.version);
  });

  describe('paging', () => statusContract(create));
  describe('limits', () => limitContract(create));

  describe('transactions', () => {
    test('work lasts when it resolves, is hidden until then, and is undone when it rejects', async () => {
      const { store, run, add, leaveOpen, ready } = await rig();
      await store.transactions.verify();
      const open = await leaveOpen((tx) => add(tx, 'kept'));
      expect(await ready()).toEqual([]);
      await open.commit();

      const end = await run((tx) => add(tx, 'undone').then(() => Promise.reject(failure)));

      expect(end).toEqual({ kind: 'rolled-back', error: failure });
      expect(await run(async () => 7)).toEqual({ kind: 'committed', value: 7 });
      expect(await ready()).toEqual(['kept']);
    });

    test('each transaction has an id of its own, and its handle is open only until its end', async () => {
      const { store, commit, isOrm } = await rig();
      const { transactions } = store;
      const look = async (tx: OpenedTransaction) => {
        expect(transactions.isOpen(tx.handle)).toBe(true);
        expect(await transactions.idOf(tx.handle)).toBe(tx.id);
        await transactions.requireIntact(tx.handle, tx.id);
        return tx;
      };

      const [first, second] = [await commit(look), await commit(look)];

      expect(first.id).not.toBe(second.id);
      expect([{}, undefined].map((handle) => transactions.isOpen(handle))).toEqual([false, false]);
      if (isOrm) await expect(transactions.idOf(first.handle)).rejects.toThrow();
      else expect(transactions.isOpen(first.handle)).toBe(false);
      expect(transactions.ambient()).toBeUndefined();
      await expect(
        commit(({ handle }) => transactions.requireIntact(handle, first.id)),
      ).rejects.toMatchObject({ code: 'TRANSACTION_ENDED' });
    });

    test('an abort rolls back without waiting for the work, whose handle then refuses writes', async () => {
      const { run, add, ready, isOrm } = await rig();
      const [aborter, written] = [new AbortController(), gate<OpenedTransaction>()];
      const work = (tx: OpenedTransaction) => add(tx, 'early').then(() => (written.open(tx), gate().opened));
      const end = run(work, { signal: aborter.signal });
      const tx = await written.opened;

      aborter.abort(failure);

      expect(await end).toEqual({ kind: 'rolled-back', error: failure });
      expect(tx.signal.aborted).toBe(true);
      await expect(add(tx, 'late')).rejects.toMatchObject(
        isOrm ? expect.any(Error) : { code: 'TRANSACTION_ENDED' },
      );
      expect(await ready()).toEqual([]);
    });

    test('of two that wait for each other, one ends in a conflict, even when it swallows the error', async () => {
      const { run, sagas, start } = await rig();
      await Promise.all([start('a'), start('b')]);
      const locked = { a: gate(), b: gate() };
      const cross = (own: 'a' | 'b', other: 'a' | 'b') =>
        run(async ({ handle }) => {
          await sagas.lock(handle, saga(own));
          locked[own].open();
          await locked[other].opened;
          await sagas.lock(handle, saga(other)).catch(() => {});
        });

      const ends = await Promise.all([cross('a', 'b'), cross('b', 'a')]);

      expect(ends.map(({ kind }) => kind).sort()).toEqual(['committed', 'conflict']);
    });

    test('a wait for a lock ends after timeoutMs', async () => {
      const { run, sagas, start, leaveOpen } = await rig();
      await start('a');
      const holder = await leaveOpen(({ handle }) => sagas.lock(handle, saga('a')));

      const end = await run(({ handle }) => sagas.lock(handle, saga('a')), { timeoutMs: 50 });

      expect(end.kind).toBe('rolled-back');
      await holder.commit();
    });

    test('a lost connection is told from a database that takes no writes', async () => {
      const { store, run, add, ready, disconnect, refuseWrites } = await rig();
      const lost = await run(async (tx) => {
        await add(tx, 'before');
        await disconnect(tx.handle);
        await add(tx, 'after');
      });
      expect(lost).toMatchObject({ kind: 'away', loss: expect.anything() });
      expect(await ready()).toEqual([]);

      await refuseWrites();

      expect((await run(isNew, entry('1'))).kind).toBe('read-only');
      await expect(store.inbox('shop').probe()).rejects.toThrow();
    });

    test('a commit that is not answered is in doubt', async () => {
      const { run, disconnectAtCommit } = await rig();

      const end = await run(({ handle }) => disconnectAtCommit(handle));

      expect(end).toMatchObject({ kind: 'in-doubt', loss: expect.anything() });
    });

    test("failCommit makes the app's own commit reject", async () => {
      const { store, inAppTransaction, sagas } = await rig();
      let hasWorked = false;

      const committed = inAppTransaction(async (tx) => {
        await sagas.lockOrAdd(tx, saga('a'));
        await sagas.save(tx, saga('a'), running({}), true);
        await store.transactions.failCommit(tx);
        hasWorked = true;
      });

      await expect(committed).rejects.toThrow();
      expect(hasWorked).toBe(true);
      expect(await sagas.find(undefined, saga('a'))).toBeUndefined();
    });
  });

  describe('the inbox', () => {
    test('a message is new once for each owner, exact identity and pattern', async () => {
      const { commit } = await rig();
      const ids = [...LOOKALIKES, `${'x'.repeat(5000)}1`, `${'x'.repeat(5000)}2`];
      const entries = [
        ...ids.map((id) => entry(id)),
        entry('abc', { owner: 'Shop' }),
        entry('abc', { pattern: 'paid' }),
      ];

      for (const expected of [true, false])
        for (const terms of entries) expect(await commit(isNew, terms)).toBe(expected);
    });

    test('a duplicate is busy while the first is open, and is new only if that one rolls back', async () => {
      const { run, commit, leaveOpen } = await rig();
      const [kept, undone] = [await leaveOpen(isNew, entry('1')), await leaveOpen(isNew, entry('2'))];

      expect((await run(isNew, entry('1'))).kind).toBe('busy');

      await Promise.all([kept.commit(), undone.rollBack()]);
      expect([await commit(isNew, entry('1')), await commit(isNew, entry('2'))]).toEqual([false, true]);
    });

    test('of racing duplicates, one commits as new', async () => {
      const { run } = await rig();

      const ends = await Promise.all([1, 2, 3, 4].map(() => run(isNew, entry('1'))));

      expect(ends.filter((end) => end.kind === 'committed' && end.value)).toHaveLength(1);
    });

    test('a batch is told which of its messages are new, and is recorded wholly or not at all', async () => {
      const { store, run, commit, leaveOpen } = await rig();
      await commit(areNew, batch(LOOKALIKES.filter((_, at) => at % 2)));
      const open = await leaveOpen(isNew, entry('held'));
      expect((await run(areNew, batch([...LOOKALIKES, 'held']))).kind).toBe('busy');
      await open.rollBack();

      const recorded = await commit(async (tx) => tx.recorded!, batch(LOOKALIKES));

      expect(recorded.map((one) => one.isNew)).toEqual(LOOKALIKES.map((_, at) => at % 2 === 0));
      const records = recorded.map(({ record }) => record!);
      expect(await store.inbox('shop').missing(records, records[0]!.server)).toEqual(new Set());
      expect(await commit(isNew, entry(LOOKALIKES[0]!))).toBe(false);
    });

    test('overlapping batches in opposite orders do not deadlock, and each message is new once', async () => {
      const { run } = await rig();
      const ids = Array.from({ length: 500 }, (_, at) => String(at));

      const ends = await Promise.all(
        [ids, ids.toReversed(), ids, ids.toReversed()].map((all) => run(areNew, batch(all))),
      );

      const committed = ends.filter((end) => end.kind === 'committed');
      expect(ends.filter(({ kind }) => kind !== 'committed' && kind !== 'busy')).toEqual([]);
      expect(committed.map(({ value }) => value.filter(Boolean).length).filter(Boolean)).toEqual([500]);
    });

    test('missing gives the records that the server lacks, and only of the server that answers', async () => {
      const { store, run } = await rig();
      const inbox = store.inbox('shop');
      const records: InboxRecord[] = [];
      for (const [terms, lasts] of [
        [entry('1'), true],
        [entry('2'), false],
        [entry('1', { pattern: 'paid' }), false],
      ] as const)
        await run(async ({ recorded }) => {
          records.push(recorded![0]!.record!);
          if (!lasts) throw failure;
        }, terms);
      const server = await inbox.server();

      expect(records.map((record) => record.server)).toEqual([server, server, server]);
      expect(await inbox.missing(records, server)).toEqual(new Set(records.slice(1)));
      await expect(inbox.missing(records, 'another')).rejects.toThrow();
    });

    test("prune deletes the owner's expired records in batches, and a probe leaves none", async () => {
      const { store, clock, commit } = await rig();
      await store.inbox('shop').probe();
      for (const terms of [entry('1'), entry('2'), entry('3'), entry('1', { owner: 'other' })])
        await commit(isNew, terms);
      clock.skip(2 * HOUR_MS);
      await commit(isNew, entry('4'));
      const prune = () => store.prune('inbox', 'shop', HOUR_MS, 2);

      expect([await prune(), await prune(), await prune()]).toEqual([2, 1, 0]);

      expect(await commit(isNew, entry('1'))).toBe(true);
      expect(await commit(isNew, entry('4'))).toBe(false);
      expect(await commit(isNew, entry('1', { owner: 'other' }))).toBe(false);
    });
  });

  describe('sagas', () => {
    test('a row comes back as it was saved, with a delay as a time, under its exact key', async () => {
      const { store, sagas, start, commit } = await rig();
      const timeouts = new Map([
        ['unpaid', { token: 't1', due: { afterMs: HOUR_MS } }],
        ['late', { token: 't2', due: { atMs: 5000 } }],
      ]);
      for (const key of LOOKALIKES) await start(key, { ...running({ key }), version: 3, timeouts });

      for (const key of LOOKALIKES)
        expect(await sagas.find(undefined, saga(key))).toMatchObject({
          key,
          state: { key },
          version: 3,
          isCompleted: false,
        });
      const { updatedMs } = (await sagas.find(undefined, saga('abc')))!;
      const locked = await commit(({ handle }) => sagas.lock(handle, saga('abc')));
      expect(Object.fromEntries(locked!.timeouts)).toEqual({
        unpaid: { token: 't1', due: { atMs: expect.closeTo(updatedMs + HOUR_MS, 0) } },
        late: { token: 't2', due: { atMs: 5000 } },
      });
      expect(await sagas.find(undefined, { name: 'Checkout', key: 'abc' })).toBeUndefined();
      expect(await store.sagas('other', HOUR_MS).find(undefined, saga('abc'))).toBeUndefined();
    });

    test.each(['lockOrAdd', 'lock'] as const)('racing steps under %s lose no update', async (lock) => {
      const { sagas, start, commit } = await rig();
      if (lock === 'lock') await start('a', running(0));
      const step = async ({ handle }: OpenedTransaction) => {
        const row = await sagas[lock](handle, saga('a'));
        await sagas.save(handle, saga('a'), running(Number(row?.state ?? 0) + 1), !row);
      };

      await Promise.all(Array.from({ length: 8 }, () => commit(step)));

      expect((await sagas.find(undefined, saga('a')))?.state).toBe(8);
    });

    test("a read waits for no lock, and sees only its own transaction's changes", async () => {
      const { sagas, start, leaveOpen, commit } = await rig();
      await start('a');
      const deleting = await leaveOpen(async ({ handle }) => {
        await sagas.lock(handle, saga('a'));
        await sagas.delete(handle, saga('a'));
        expect(await sagas.find(handle, saga('a'))).toBeUndefined();
        expect(await sagas.list(handle, 'checkout', 'running', 0, 10)).toEqual([]);
      });

      expect(await sagas.find(undefined, saga('a'))).toBeDefined();

      await deleting.commit();
      expect(await commit(({ handle }) => sagas.lock(handle, saga('a')))).toBeUndefined();
    });

    test('running sagas are listed oldest first, and completed ones newest first', async () => {
      const { store, clock, start } = await rig();
      for (const [key, row] of Object.entries({
        z: running({}),
        y: completed,
        a: running({}),
        b: completed,
      })) {
        await start(key, row);
        clock.skip(HOUR_MS);
      }
      const keys = async (status: 'running' | 'completed', olderThanMs = 0, limit = 10) =>
        (await store.sagas('shop', 24 * HOUR_MS).list(undefined, 'checkout', status, olderThanMs, limit)).map(
          ({ key }) => key,
        );

      expect(await keys('running')).toEqual(['z', 'a']);
      expect(await keys('completed')).toEqual(['b', 'y']);
      expect(await keys('running', 3 * HOUR_MS)).toEqual(['z']);
      expect(await keys('completed', 0, 1)).toEqual(['b']);
    });

    test('a completed saga is gone after retentionMs, and prune passes over one that is starting again', async () => {
      const { store, sagas, clock, start, commit, leaveOpen } = await rig();
      await Promise.all([start('a', completed), start('b', completed), start('c')]);
      expect(await sagas.find(undefined, saga('a'))).toMatchObject({
        isCompleted: true,
        endedBy: completed.endedBy,
      });
      clock.skip(2 * HOUR_MS);
      expect(await commit(({ handle }) => sagas.lock(handle, saga('a')))).toBeUndefined();
      expect(await sagas.list(undefined, 'checkout', 'completed', 0, 10)).toEqual([]);
      const restart = await leaveOpen(async ({ handle }) => {
        expect(await sagas.lockOrAdd(handle, saga('a'))).toBeUndefined();
        await sagas.save(handle, saga('a'), running('again'), true);
      });

      expect(await store.prune('sagas', 'shop', HOUR_MS, 10)).toBe(1);

      await restart.commit();
      expect(await sagas.list(undefined, 'checkout', 'running', 0, 10)).toMatchObject([
        { key: 'c' },
        { key: 'a', state: 'again', endedBy: undefined },
      ]);
    });

    test('scheduledTimes has the messages that are still scheduled', async () => {
      const { sagas, clock, commit, add } = await rig();
      const atMs = clock.now() + HOUR_MS;
      await commit((tx) => add(tx, 'timeout', { due: { atMs }, scheduleId: 'á' }));

      expect(await sagas.scheduledTimes(undefined, ['á', 'a'])).toEqual(
        new Map([['á', expect.closeTo(atMs, 0)]]),
      );
    });
  });

  outboxContract(create);
  recurringContract(create);
}
