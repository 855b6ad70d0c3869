import { expect, test } from 'vitest';
import type { PostedNote } from '../../lib/persistence/store/limit-store.js';
import { HOUR_MS, LOOKALIKES, type StoreFactory, storeRig } from './store-rig.js';
import { until } from './until.js';

const posting = (member: string, serial = 1, keepMs = HOUR_MS) => ({
  member,
  serial,
  note: JSON.stringify({ serial }),
  keepMs,
});
const membersOf = (notes: readonly PostedNote[]) => notes.map(({ member }) => member).sort();

/** What every store's `limits` must do. */
export function limitContract(create: StoreFactory): void {
  test('posts take effect in turn, each limit has its own board, and a late post replaces no newer one', async () => {
    const { limits } = (await storeRig(create)).store;

    const answers = await Promise.all(
      'abcdef'.split('').map((member) => limits.post('psp', posting(member, 2))),
    );
    for (const name of LOOKALIKES) expect((await limits.post(name, posting('z'))).notes).toHaveLength(1);
    await limits.post('psp', posting('a', 3));
    const { notes, serverChangeAgeMs } = await limits.post('psp', posting('a', 1));

    expect(answers.map(({ notes: { length } }) => length).sort((a, b) => a - b)).toEqual([1, 2, 3, 4, 5, 6]);
    expect(notes.find(({ member }) => member === 'a')?.note).toBe('{"serial":3}');
    expect(serverChangeAgeMs).toBe(Infinity);
    expect([...(await limits.boards()).keys()].sort()).toEqual([...LOOKALIKES, 'psp'].sort());
  });

  test('a note ages by both clocks, and goes when both have passed its time', async () => {
    const { store, clock } = await storeRig(create);
    await store.limits.post('psp', posting('kept', 1, HOUR_MS / 2));
    await store.limits.post('psp', posting('brief', 1, 1));

    clock.skip(HOUR_MS);

    let serial = 0;
    const notes = await until(async () => {
      const { notes: all } = await store.limits.post('psp', posting('reader', ++serial));
      return all.length < 3 && all;
    });
    expect(membersOf(notes)).toEqual(['kept', 'reader']);
    const kept = notes.find(({ member }) => member === 'kept')!;
    expect(kept.ageMs).toBeLessThan(HOUR_MS / 2);
    expect(kept.delaysAgeMs).toBeGreaterThan(HOUR_MS - 10);
  });
}
