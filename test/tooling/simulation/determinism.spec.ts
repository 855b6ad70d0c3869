import { expect, test } from 'vitest';
import { runSeeds } from '../../../scripts/simulation/command/workers.js';
import { simulate } from '../../../scripts/simulation/simulate.js';

const SEEDS = Array.from({ length: 40 }, (_, index) => index + 1);

async function digestsInNewProcess(seeds: number[], wantsTrace: boolean): Promise<Record<number, string>> {
  const digests: Record<number, string> = {};
  await runSeeds({ seeds, only: [], wantsTrace }, 1, ({ seed, digest }) => {
    digests[seed] = digest;
    return true;
  });
  return digests;
}

test('a seed gives the same trace in any process, after any other seeds, and when it is replayed', async () => {
  const [forwards, backwards] = await Promise.all([
    digestsInNewProcess(SEEDS, false),
    digestsInNewProcess(SEEDS.toReversed(), true),
  ]);

  expect(backwards).toEqual(forwards);
  expect(new Set(Object.values(forwards)).size).toBe(SEEDS.length);
  // This process runs the sources, and not the bundle.
  for (const seed of [7, 3, 7]) expect((await simulate(seed)).trace.digest).toBe(forwards[seed]);
});
