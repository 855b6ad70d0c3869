import { expect, test } from 'vitest';
import { browserOf } from '../../lib/persistence/browsing/database-browser.js';
import { timeoutScheduleId } from '../../lib/persistence/sagas/sagas.js';
import type { OpenedTransaction, SagaRow } from '../../lib/persistence/store/store.js';
import { ALL, HOUR_MS, LOOKALIKES, namesOf, type StoreFactory, storeRig } from './store-rig.js';

const CHECKOUT = { owner: 'shop', name: 'checkout' };
const RUNNING: SagaRow = {
  state: { n: 1 },
  version: 2,
  timeouts: new Map(),
  isCompleted: false,
  endedBy: undefined,
};

async function all<T>(rows: AsyncIterable<T>): Promise<T[]> {
  const found: T[] = [];
  for await (const row of rows) found.push(row);
  return found;
}

/** The part of `storeContract` that covers an operator's paging and aborting. */
export function statusContract(create: StoreFactory): void {
  const rig = async () => {
    const parts = await storeRig(create);
    const save = async (
      { handle }: OpenedTransaction,
      key: string,
      row = RUNNING,
      { owner, name } = CHECKOUT,
    ) => {
      const sagas = parts.store.sagas(owner, HOUR_MS);
      await sagas.save(handle, { name, key }, row, !(await sagas.lockOrAdd(handle, { name, key })));
    };
    return { ...parts, save, ...browserOf(parts.store) };
  };

  test('messages come by state with their bodies, each once, in pages that are bounded by rows and bytes', async () => {
    const { store, relay, commit, add, write, outbox } = await rig();
    await write('a1', 'b1', 'a2');
    const held = await relay.ready(ALL);
    await relay.hold(held);
    await relay.recordRefusals(
      held.slice(0, 2).map((row) => ({ ...row, attempts: 1, error: 'no', retryInMs: HOUR_MS })),
    );
    await write('c1', 'c2');
    const atMs = Date.now() + HOUR_MS;
    await commit(async (tx) => {
      await add(tx, 'last', { due: { atMs: atMs + 900 * 365 * 24 * HOUR_MS } });
      for (const name of ['s1', 's2', 's3']) await add(tx, name, { due: { atMs } });
      await add(tx, 'foreign', {}, 'Shop');
    });
    const bodies = async (state: 'waiting' | 'stuck' | 'scheduled') =>
      (await all(outbox.scan(state, { owner: 'shop', rows: 1 }))).map(({ body }) => body.toString());

    expect(await bodies('waiting')).toEqual(['a2', 'c1', 'c2']);
    expect(await bodies('stuck')).toEqual(['a1', 'b1']);
    expect(await bodies('scheduled')).toEqual(['s1', 's2', 's3', 'last']);
    expect((await all(outbox.scan('waiting'))).map(({ owner }) => owner)).toEqual([
      'Shop',
      'shop',
      'shop',
      'shop',
    ]);
    expect(namesOf(await store.status.messages('shop', 'waiting', { rows: 9, bytes: 3 }))).toEqual([
      'a2',
      'c1',
    ]);
    await commit(async (tx) => {
      for (const name of ['x', 'y', 'z']) {
        const change = { kind: 'add', envelope: name.repeat(50), body: Buffer.from(name) } as const;
        await store.outbox('headers').apply(tx.handle, change, tx.id);
      }
    });
    expect(await store.status.messages('headers', 'waiting', { rows: 9, bytes: 10 })).toHaveLength(3);
    const [first, second] = await store.status.messages('shop', 'scheduled', { rows: 2 });
    expect(first).toMatchObject({ body: Buffer.alloc(0), createdMs: null, error: null, attempts: 0 });
    expect(await outbox.find(second!.id)).toMatchObject({ state: 'scheduled', body: Buffer.from('s2') });
    expect(await outbox.find(second!.id, 'Shop')).toBeUndefined();

    expect(await outbox.act('cancel', [first!.id, first!.id, '0'])).toEqual({
      done: [first!.id],
      missing: ['0'],
    });
    expect(
      namesOf(await store.status.messages('shop', 'scheduled', { rows: 1, after: first!.cursor })),
    ).toEqual(['s2']);
  });

  test('sagas come by kind and status, each once, even those of one instant', async () => {
    const { store, clock, commit, save, sagas } = await rig();
    const ended = { ...RUNNING, isCompleted: true };
    await commit((tx) => save(tx, 'oldest'));
    await commit((tx) => save(tx, 'ended first', ended));
    clock.skip(1000);
    await commit(async (tx) => {
      for (const key of LOOKALIKES) await save(tx, key);
      await save(tx, 'ended last', ended);
      await save(tx, 'foreign', RUNNING, { owner: 'Shop', name: 'é' });
    });
    const keys = async (status: 'running' | 'completed') =>
      (await all(sagas.list(CHECKOUT, status, { rows: 2 }))).map(({ key }) => key);

    const [first, ...others] = await keys('running');
    expect([first, others.sort()]).toEqual(['oldest', LOOKALIKES.toSorted()]);
    expect(await keys('completed')).toEqual(['ended last', 'ended first']);
    expect(await store.status.sagas(CHECKOUT, 'running', { rows: 9, bytes: 1 })).toMatchObject([
      { state: { n: 1 }, version: 2 },
    ]);
    expect(await sagas.names()).toEqual([{ owner: 'Shop', name: 'é' }, CHECKOUT]);
    expect(await store.status.sagaNames('shop')).toEqual([CHECKOUT]);
  });

  test('an abort ends the saga that was read, with its timeouts, and not one that a step has changed', async () => {
    const { store, clock, commit, add, save, leaveOpen, sagas } = await rig();
    const due = { afterMs: HOUR_MS };
    const waiting = { ...RUNNING, timeouts: new Map([['unpaid', { token: 't', due }]]) };
    await commit(async (tx) => {
      await save(tx, 'é', waiting);
      await add(tx, 'timeout', {
        due,
        scheduleId: timeoutScheduleId({ name: 'checkout', key: 'é' }, 'unpaid'),
      });
      await add(tx, 'unrelated', { due, scheduleId: 'other' });
    });
    const scheduled = async () => namesOf(await store.status.messages('shop', 'scheduled', { rows: 9 }));
    const seen = await sagas.find(CHECKOUT, 'é');
    clock.skip(1000);

    const step = await leaveOpen((tx) => save(tx, 'é', { ...waiting, state: { n: 2 } }));
    const late = sagas.abort(CHECKOUT, 'é', seen!);
    await step.commit();
    expect(await late).toBe('changed');
    const stale = {
      updatedMs: Number(seen!.revision),
      endedBy: { kind: 'abort' },
      scheduleIds: ['other'],
    } as const;
    expect(await store.status.abortSaga('shop', { name: 'checkout', key: 'é' }, stale)).toBe(false);
    expect(await scheduled()).toHaveLength(2);

    expect(await sagas.abort(CHECKOUT, 'é', { reason: 'by \0 hand' })).toBe('aborted');
    expect(await sagas.find(CHECKOUT, 'é')).toMatchObject({
      status: 'completed',
      state: { n: 2 },
      version: 2,
      timeouts: [],
      endedBy: { kind: 'abort', reason: 'by \0 hand' },
    });
    expect(await scheduled()).toEqual(['unrelated']);
    expect([await sagas.abort(CHECKOUT, 'é', {}), await sagas.abort(CHECKOUT, 'e', {})]).toEqual([
      'completed',
      'missing',
    ]);
  });
}
