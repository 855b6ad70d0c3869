import { describe, expect, test } from 'vitest';
import { ABSENCE_MS, ADOPTION_GAP_MS } from '../../lib/persistence/store/outbox-store.js';
import { SHOWN_ID_PATTERN } from '../../lib/persistence/store/status-store.js';
import type { OpenedTransaction } from '../../lib/persistence/store/store.js';
import { ALL, HOUR_MS, LOOKALIKES, namesOf, type StoreFactory, storeRig } from './store-rig.js';
import { until } from './until.js';

const LATER = { due: { afterMs: HOUR_MS } };
const NOW = { due: { afterMs: 0 } };
const claim = (instance: string, owner = 'shop') => ({ owner, instance });

/** The part of `storeContract` that covers the outbox, the relay, leases and the status. */
export function outboxContract(create: StoreFactory): void {
  const rig = async () => {
    const parts = await storeRig(create);
    const { store, relay } = parts;
    const cancel = async ({ handle, id }: OpenedTransaction, scheduleId: string) =>
      (await store.outbox('shop').apply(handle, { kind: 'cancel', scheduleId }, id)).isDone;
    /** Holds the whole outbox, and refuses its first message. */
    const refuseFirst = async () => {
      const rows = await relay.ready(ALL);
      await relay.hold(rows);
      const [refusal] = await relay.recordRefusals([
        { ...rows[0]!, attempts: 1, error: 'nacked \0é', retryInMs: HOUR_MS },
      ]);
      return refusal!;
    };
    const shop = async () => (await store.leases.attendance()).find(({ owner }) => owner === 'shop');
    return { ...parts, cancel, refuseFirst, shop };
  };

  describe('the outbox', () => {
    test('a message comes back exactly, to its own owner, and keys that look alike differ', async () => {
      const { store, relay, commit, add } = await rig();
      const body = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
      await commit(async (tx) => {
        for (const key of [...LOOKALIKES, undefined, undefined])
          await store.outbox('shop').apply(tx.handle, { kind: 'add', envelope: '{}', body, key }, tx.id);
        await add(tx, 'foreign', {}, 'Shop');
      });

      const rows = await relay.ready(ALL);

      expect(rows).toHaveLength(LOOKALIKES.length + 2);
      expect(new Set(rows.map(({ key }) => key)).size).toBe(rows.length);
      for (const row of rows)
        expect({ ...row, body: Buffer.from(row.body) }).toMatchObject({
          found: 'ready',
          attempts: 0,
          envelope: '{}',
          body,
        });
    });

    test('a change is made only in the transaction that it was meant for', async () => {
      const { store, commit, ready, inAppTransaction } = await rig();
      const outbox = store.outbox('shop');
      const change = (envelope: string) => ({ kind: 'add', envelope, body: Buffer.alloc(0) }) as const;
      const earlier = await commit(async ({ id }) => id);

      await inAppTransaction(async (tx) => {
        const { transactionId, isDone } = await outbox.apply(tx, change('meant'));
        if (!isDone) await outbox.apply(tx, change('meant'), transactionId);
        expect(await outbox.apply(tx, change('stray'), earlier)).toEqual({
          transactionId,
          isDone: undefined,
        });
      });

      expect(await ready()).toEqual(['meant']);
    });

    test("a key's messages are read in the order of their commits", async () => {
      const { add, write, leaveOpen, ready } = await rig();
      const slow = await leaveOpen((tx) => add(tx, 'a-slow', { key: 'a' }));
      const commits: string[] = [];
      const quick = write('a-quick1', 'a-quick2').then(() => commits.push('a-quick1', 'a-quick2'));
      // A store may instead keep the second writer waiting until the first has ended.
      await until(() => commits.length > 0, 1000).catch(() => {});
      const seen = await ready();

      await Promise.all([slow.commit(), quick]);

      const names = await ready();
      expect(names.slice(0, seen.length)).toEqual(seen);
      expect(names.filter((name) => name !== 'a-slow')).toEqual(commits);
      expect(names).toHaveLength(3);
    });

    test('a message that commits after a later one was sent is still read', async () => {
      const { relay, add, write, leaveOpen, ready } = await rig();
      const slow = await leaveOpen((tx) => add(tx, 'slow'));
      await write('quick');
      await relay.remove(await relay.ready(ALL));

      await slow.commit();

      expect(await ready()).toEqual(['slow']);
    });

    test('scheduled messages wait for their time, and may be replaced or cancelled until then', async () => {
      const { relay, clock, commit, add, cancel, ready } = await rig();
      expect(await relay.outlook()).toEqual({ hasReady: false, scheduledMs: Infinity, heldMs: Infinity });
      await commit(async (tx) => {
        await add(tx, 'second', { due: { atMs: clock.now() + 2 * HOUR_MS } });
        await add(tx, 'replaced', { ...NOW, scheduleId: 'x' });
        await add(tx, 'first', { ...LATER, scheduleId: 'x' });
        await add(tx, 'cancelled', { ...NOW, scheduleId: 'X' });
      });
      expect(await commit(async (tx) => [await cancel(tx, 'X'), await cancel(tx, 'X')])).toEqual([
        true,
        false,
      ]);
      expect(await relay.moveDue(10)).toBe(0);
      expect((await relay.outlook()).scheduledMs / HOUR_MS).toBeCloseTo(1, 1);

      clock.skip(3 * HOUR_MS);

      expect([await relay.moveDue(1), await relay.moveDue(10)]).toEqual([1, 1]);
      expect(await ready()).toEqual(['first', 'second']);
      expect(await relay.outlook()).toMatchObject({ hasReady: true, scheduledMs: Infinity });
      expect(await commit((tx) => cancel(tx, 'x'))).toBe(false);
    });

    test('a due message that is being cancelled is passed over, and moves if the cancel rolls back', async () => {
      const { relay, commit, add, cancel, leaveOpen } = await rig();
      await commit((tx) => add(tx, 'due', { ...NOW, scheduleId: 'x' }));
      const cancelling = await leaveOpen((tx) => cancel(tx, 'x'));

      expect(await relay.moveDue(10)).toBe(0);

      await cancelling.rollBack();
      expect(await relay.moveDue(10)).toBe(1);
    });
  });

  describe('the relay', () => {
    test('a read keeps to its limits, and gives at least one row', async () => {
      const { relay, write } = await rig();
      await write('a1', 'a2', 'a3');
      const [first] = await relay.ready(ALL);

      expect(namesOf(await relay.ready({ ...ALL, rows: 2 }))).toEqual(['a1', 'a2']);
      expect(namesOf(await relay.ready({ ...ALL, bytes: 3 }))).toEqual(['a1', 'a2']);
      expect(namesOf(await relay.ready({ ...ALL, bytes: 1 }))).toEqual(['a1']);
      expect(namesOf(await relay.ready({ ...ALL, except: [first!] }))).toEqual(['a2', 'a3']);
    });

    test('remove finds messages wherever they are, may run twice, and spares an id with another stamp', async () => {
      const { relay, write, ready } = await rig();
      await write('a1', 'b1', 'c1');
      const [a, b, c] = await relay.ready(ALL);
      await relay.hold([a!]);

      for (let run = 0; run < 2; run++) await relay.remove([a!, b!, { id: c!.id, stamp: '1' }]);

      expect(await ready()).toEqual(['c1']);
      expect(await relay.held(ALL, [], 10)).toEqual([]);
    });

    test("hold takes a key's earlier messages too, and blocks the key until it is empty", async () => {
      const { relay, write, ready } = await rig();
      await write('a1', 'a2', 'a3', 'b1');
      const [, a2, a3, b1] = await relay.ready(ALL);
      expect([await relay.hasOthersBehind([a2!]), await relay.hasOthersBehind([b1!])]).toEqual([true, false]);

      for (let run = 0; run < 2; run++) await relay.hold([a2!]);
      await relay.unblockEmptyKeys([]);

      const held = await relay.held(ALL, [], 10);
      expect(held).toMatchObject([
        { envelope: 'a1', found: 'held' },
        { envelope: 'a2', id: a2!.id, stamp: a2!.stamp, key: a2!.key },
      ]);
      expect(namesOf(await relay.ready(ALL, a3))).toEqual(['b1']);
      await relay.remove(held);
      await relay.unblockEmptyKeys([a2!.key]);
      expect(await relay.ready(ALL)).toMatchObject([{ id: a3!.id, found: 'blocked' }, { found: 'ready' }]);
      await relay.unblockEmptyKeys([]);
      expect(await ready()).toEqual(['a3', 'b1']);
    });

    test('held keys share a read evenly, and take turns', async () => {
      const { relay, write, clock } = await rig();
      await write('a1', 'a2', 'a3', 'b1', 'b2', 'b3');
      const rows = await relay.ready(ALL);
      await relay.hold(rows);
      const turn = () => (clock.skip(1000), relay.held({ ...ALL, rows: 1 }, [], 10));

      expect(namesOf(await relay.held({ ...ALL, rows: 4 }, [], 10))).toEqual(['a1', 'a2', 'b1', 'b2']);
      expect(namesOf(await relay.held({ ...ALL, except: [rows[0]!] }, [], 1))).toEqual(['a2', 'b1']);
      expect(namesOf(await relay.held(ALL, [rows[0]!.key], 10))).toEqual(['b1', 'b2', 'b3']);
      expect(namesOf([...(await turn()), ...(await turn())]).sort()).toEqual(['a1', 'b1']);
    });

    test("a refusal puts off its key's turn, and one without a try keeps the last error", async () => {
      const { store, relay, write, clock, refuseFirst } = await rig();
      await write('a1', 'a2', 'b1');

      expect(await refuseFirst()).toEqual({
        id: expect.stringMatching(SHOWN_ID_PATTERN),
        attempts: 1,
        error: 'nacked \0é',
      });

      expect(namesOf(await relay.held(ALL, [], 10))).toEqual(['b1']);
      clock.skip(2 * HOUR_MS);
      expect((await relay.outlook()).heldMs).toBeLessThan(0);
      const [a1] = await relay.held(ALL, [], 10);
      expect(a1).toMatchObject({ envelope: 'a1', attempts: 1 });
      expect(await relay.recordRefusals([{ ...a1!, error: undefined, retryInMs: HOUR_MS }])).toEqual([]);
      expect(namesOf(await relay.held(ALL, [], 10))).toEqual(['b1']);
      expect(await store.status.messages('shop', 'stuck', { rows: 10 })).toMatchObject([
        { error: 'nacked \0é' },
      ]);
    });
  });

  describe('leases', () => {
    test('one of several claims gets a lease, and keeps it until it releases it or it expires', async () => {
      const { store, shop } = await rig();
      const { leases } = store;
      const claims = ['a', 'b', 'c'].map((instance) => claim(instance));

      const taken = await Promise.all(claims.map((each) => leases.take(each, HOUR_MS)));

      expect(taken.filter(Boolean)).toHaveLength(1);
      const [winner, loser] = [claims[taken.indexOf(true)]!, claims[taken.indexOf(false)]!];
      await leases.release(loser);
      expect([await leases.take(loser, HOUR_MS), await leases.take(winner, HOUR_MS)]).toEqual([false, true]);
      expect(await leases.take(claim('d', 'other'), HOUR_MS)).toBe(true);
      expect(await shop()).toMatchObject({ isLed: true, messages: 'none' });
      await leases.release(winner);
      expect(await leases.take(loser, 1)).toBe(true);
      await until(() => leases.take(winner, HOUR_MS));
    });

    test('a marker is replaced only by who knows the last, outlasts its holder, and can be shared', async () => {
      const { store } = await rig();
      const { leases } = store;
      expect(await leases.shareMarker('old', 'shop')).toBe(false);

      expect([
        await leases.mark('shop', 'm1', null),
        await leases.mark('shop', 'm2', null),
        await leases.mark('shop', 'm3', 'm1'),
      ]).toEqual([true, false, true]);

      await until(() => leases.take(claim('a'), HOUR_MS));
      await leases.release(claim('a'));
      expect(await leases.shareMarker('old', 'shop')).toBe(true);
      expect(await leases.attendance()).toMatchObject([
        { owner: 'old', marker: 'm3' },
        { owner: 'shop', marker: 'm3', isLed: false },
      ]);
    });

    test("an absent owner's lease goes to an adopter that has its marker, after a pause", async () => {
      const { store, clock, commit, add, write, shop } = await rig();
      const { leases } = store;
      const adopting = (instance: string, marker = 'm') => ({
        ...claim(instance),
        adopter: { owner: 'other', marker },
      });
      await commit((tx) => add(tx, 'later', LATER));
      expect(await shop()).toMatchObject({ messages: 'later', marker: null, isLed: false });
      await write('a1');
      await leases.mark('shop', 'm', null);
      expect(await shop()).toMatchObject({ messages: 'due', isAdoptable: false, isOverdue: false });
      expect(await leases.take(adopting('a'), HOUR_MS)).toBe(false);

      clock.skip(2 * ABSENCE_MS);

      expect(await shop()).toMatchObject({ isAdoptable: true, isOverdue: true, adopter: null });
      expect(await leases.take(adopting('a', 'wrong'), HOUR_MS)).toBe(false);
      expect([await leases.take(adopting('a'), HOUR_MS), await leases.take(adopting('b'), HOUR_MS)]).toEqual([
        true,
        false,
      ]);
      expect(await shop()).toMatchObject({ adopter: 'other', isLed: false, isOverdue: false, marker: 'm' });
      expect(await store.status.counts('shop', false)).toMatchObject([{ leader: 'a of other' }]);
      await leases.release(adopting('a'));
      clock.skip(2 * ADOPTION_GAP_MS);
      expect(await leases.take(adopting('b'), HOUR_MS)).toBe(true);
    });
  });

  describe('the status', () => {
    test('what waits is counted and listed by owner', async () => {
      const { store, commit, add, write, refuseFirst } = await rig();
      const { status } = store;
      await write('é1', 'é2');
      const { id } = await refuseFirst();
      await commit(async (tx) => {
        await add(tx, 'ready');
        await add(tx, 'last', { due: { afterMs: 2 * HOUR_MS } });
        await add(tx, 'next', { ...LATER, key: 'k', scheduleId: 'ñ' });
        await add(tx, 'foreign', {}, 'other');
      });

      expect(await status.counts(undefined, true)).toMatchObject([
        { owner: 'other', backlog: 1 },
        { owner: 'shop', backlog: 3, stuck: 1, scheduled: 2, leader: null, oldestAgeMs: expect.any(Number) },
      ]);
      expect(await status.counts('shop', false)).toMatchObject([{ scheduled: 0 }]);
      const stuck = await status.messages('shop', 'stuck', { rows: 10 });
      expect(stuck).toMatchObject([{ id, key: 'é', envelope: 'é1', attempts: 1, waiting: 1 }]);
      expect((stuck[0]!.dueMs! - stuck[0]!.createdMs!) / HOUR_MS).toBeCloseTo(1, 1);
      expect(await status.messages('shop', 'scheduled', { rows: 1 })).toMatchObject([
        { envelope: 'next', key: 'k', scheduleId: 'ñ' },
      ]);
    });

    test("retry and discard take only a shown id of the owner's, and let the key go on", async () => {
      const { store, relay, commit, add, write, refuseFirst } = await rig();
      const { status } = store;
      await write('a1', 'a2');
      const { id } = await refuseFirst();
      await commit((tx) => add(tx, 'later', LATER));
      const [scheduled] = await status.messages('shop', 'scheduled', { rows: 1 });
      const number = id.split('-')[0]!;

      for (const act of ['retry', 'discard'] as const)
        expect([await status[act]('other', id), await status[act]('shop', `${number}-0`)]).toEqual([
          false,
          false,
        ]);
      expect([await status.retry('shop', scheduled!.id), await status.retry(undefined, number)]).toEqual([
        false,
        true,
      ]);
      const [requested] = await relay.held(ALL, [], 1);
      expect(requested).toMatchObject({ envelope: 'a1', found: 'requested' });
      await relay.recordRefusals([{ ...requested!, error: 'again', retryInMs: HOUR_MS }]);

      expect([
        await status.cancel('shop', id),
        await status.discard('shop', scheduled!.id),
        await status.cancel('other', scheduled!.id),
      ]).toEqual([false, false, false]);
      expect([await status.discard('shop', id), await status.cancel(undefined, scheduled!.id)]).toEqual([
        true,
        true,
      ]);
      expect(namesOf(await relay.held(ALL, [], 10))).toEqual(['a2']);
      expect(await status.messages('shop', 'scheduled', { rows: 10 })).toEqual([]);
    });
  });
}
