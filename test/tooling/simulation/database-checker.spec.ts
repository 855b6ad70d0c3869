import { afterEach, expect, test, vi } from 'vitest';
import { Availability } from '../../../lib/persistence/inbox/availability.js';
import { DatabaseHealth } from '../../../lib/persistence/relay/database-health.js';
import { Lease } from '../../../lib/persistence/relay/lease.js';
import { StepContext } from '../../../lib/persistence/sagas/saga-context.js';
import { Publisher } from '../../../lib/publishing/publisher.js';
import { database } from '../../../scripts/simulation/database/feature.js';
import { MemoryRelayStore } from '../../../scripts/simulation/database/store/relay.js';
import { Table, Tables } from '../../../scripts/simulation/database/store/tables.js';
import type { Guarantee } from '../../../scripts/simulation/guarantees.js';
import { simulate } from '../../../scripts/simulation/simulate.js';
import type { Feature } from '../../../scripts/simulation/workload.js';

/** Most seeds have no long outage of the database, which two of the cases need. */
const withManyOutages: Feature = {
  ...database,
  create(world, random) {
    const workload = database.create(world, random);
    const outage = workload.faults!.find(({ name }) => name === 'database away')!;
    return { ...workload, faults: Array.from({ length: 40 }, () => outage) };
  },
};

const restores: (() => void)[] = [];

/** Replaces a method for one test. A spy would also keep every call of hundreds of runs. */
function sabotage<T extends object, Name extends keyof T>(
  target: T,
  name: Name,
  replace: (original: T[Name]) => T[Name] & ThisType<T>,
): void {
  const original = target[name];
  target[name] = replace(original);
  restores.push(() => (target[name] = original));
}

afterEach(() => {
  for (const restore of restores.splice(0)) restore();
  vi.restoreAllMocks();
});

const CASES: [what: string, Guarantee, detail: RegExp, breakIt: () => unknown][] = [
  [
    'publishes beside its transaction',
    'sent if committed',
    /is uncommitted/,
    () => sabotage(Publisher.prototype, 'joinTransactions', () => () => {}),
  ],
  [
    'deletes rows that it has not sent',
    'all drains',
    /has committed, and is not sent/,
    () =>
      sabotage(
        MemoryRelayStore.prototype,
        'ready',
        (ready) =>
          async function (this: MemoryRelayStore, limits) {
            const rows = await ready.call(this, limits);
            if (rows.length > 0) await this.remove(rows);
            return [];
          },
      ),
  ],
  [
    'reads its newest rows first',
    'outbox order',
    /reached the broker before/,
    () =>
      sabotage(
        MemoryRelayStore.prototype,
        'ready',
        (ready) =>
          async function (this: MemoryRelayStore, limits) {
            return (await ready.call(this, limits)).reverse();
          },
      ),
  ],
  [
    'moves scheduled rows too soon',
    'never early',
    /ms early/,
    () =>
      sabotage(
        Tables.prototype,
        'scheduledOf',
        (scheduledOf) =>
          function (this: Tables, owner) {
            return scheduledOf
              .call(this, owner)
              .map(([key, row]) => [key, { ...row, dueMs: row.dueMs - 200 }]);
          },
      ),
  ],
  [
    'forgets what its inbox has handled',
    'one effect',
    /twice/,
    () =>
      sabotage(
        Table.prototype,
        'get',
        (get) =>
          function (this: Table<unknown>, key, reader) {
            return this.lockOf(key).startsWith('inbox') ? undefined : get.call(this, key, reader);
          },
      ),
  ],
  [
    "counts the database's failures as attempts",
    'an outage parks nothing',
    /attempts-exhausted/,
    () => sabotage(Availability.prototype, 'excuse', () => async () => undefined),
  ],
  [
    'goes on with a saga that has completed',
    'a saga ends once',
    /after it had ended|was not running|should have/,
    () => sabotage(StepContext.prototype, 'complete', () => () => {}),
  ],
  [
    "hides its database's outage",
    'health tells the truth',
    /has been unusable/,
    () => vi.spyOn(DatabaseHealth.prototype, 'failure', 'get').mockReturnValue(undefined),
  ],
  [
    'keeps its lease when it stops',
    'clean shutdown',
    /the lease of/,
    () => sabotage(Lease.prototype, 'release', () => async () => {}),
  ],
];

test.each(CASES)(
  'an app that %s breaks "%s"',
  { timeout: 300_000 },
  async (_, guarantee, detail, breakIt) => {
    breakIt();
    let found;

    for (let seed = 1; seed <= 600 && found?.guarantee !== guarantee; seed++)
      found = (await simulate(seed, [withManyOutages])).violation;

    expect(found).toMatchObject({ guarantee, detail: expect.stringMatching(detail) });
  },
);
