import { describe, expect, test } from 'vitest';
import type { ScheduleChange } from '../../lib/persistence/store/recurring-store.js';
import { ALL, HOUR_MS, LOOKALIKES, type StoreFactory, storeRig } from './store-rig.js';
import { until } from './until.js';

const job = { owner: 'shop', name: 'payouts' };
const schedule = { cron: '0 2 * * *', timeZone: 'UTC', throughMs: 1, nextMs: null, startedMs: 2, seenMs: 3 };
const change = (revision: string, ...names: string[]): ScheduleChange => ({
  revision,
  schedule,
  key: 'payouts',
  messages: names.map((envelope) => ({ envelope, body: Buffer.from([0, 255]) })),
});

export function recurringContract(create: StoreFactory): void {
  describe('recurring jobs', () => {
    test('of the changes to one revision, one lasts, with its messages in their order', async () => {
      const { store, clock, ready, relay } = await storeRig(create);
      const { recurring } = store;
      expect(await recurring.read(job)).toMatchObject({
        ...job,
        revision: undefined,
        schedule: undefined,
        runs: {},
      });

      for (const [from, to] of [
        [undefined, 'a'],
        ['a', 'b'],
      ] as const) {
        const tries = [1, 2, 3].map(() => recurring.advance(job, from, change(to, `${to}1`, `${to}2`)));
        expect((await Promise.all(tries)).filter(Boolean)).toHaveLength(1);
      }

      expect(await ready()).toEqual(['a1', 'a2', 'b1', 'b2']);
      expect([...(await relay.ready(ALL))[0]!.body]).toEqual([0, 255]);
      clock.skip(HOUR_MS);
      expect(await recurring.read(job)).toMatchObject({
        revision: 'b',
        schedule,
        nowMs: expect.closeTo(clock.now(), -5),
      });
      for (const name of LOOKALIKES)
        expect(await recurring.advance({ owner: 'bank', name }, undefined, change('c'))).toBe(true);
      expect((await recurring.list('bank')).map(({ name }) => name).sort()).toEqual(LOOKALIKES.toSorted());
      expect(await recurring.list(undefined)).toHaveLength(LOOKALIKES.length + 1);
    });

    test("a run's lease has one holder until it ends or runs out, and only the holder writes", async () => {
      const { recurring } = (await storeRig(create)).store;
      expect(await recurring.claimRun(job, 'a', HOUR_MS)).toEqual({});
      expect(await recurring.claimRun(job, 'a', HOUR_MS)).toEqual({});
      expect(await recurring.claimRun(job, 'b', HOUR_MS)).toBeUndefined();
      expect(await recurring.advance(job, undefined, change('r'))).toBe(true);
      expect(await recurring.read(job)).toMatchObject({ isRunning: true });

      await recurring.saveRuns(job, 'a', 1, { handled: ['1'] });
      expect(await until(() => recurring.claimRun(job, 'b', HOUR_MS))).toEqual({ handled: ['1'] });
      await recurring.saveRuns(job, 'a', HOUR_MS, { handled: ['late'] });
      await recurring.saveRuns(job, 'b', 0, { handled: ['2'] });
      await recurring.saveRuns(job, 'b', HOUR_MS, { handled: ['late'] });

      expect(await recurring.read(job)).toMatchObject({
        isRunning: false,
        schedule,
        runs: { handled: ['2'] },
      });
    });
  });
}
