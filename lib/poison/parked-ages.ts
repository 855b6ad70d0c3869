import { lookAt, type ScanSchedule } from './operation.js';
import type { PoisonOptions } from './poison-options.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';

/** When the first and the last message of a poison queue were parked. Messages that do not say are left out. */
export interface ParkedAges {
  oldest?: Date;
  newest?: Date;
}

/** Reads the whole poison queue, also where other work queues share it. */
export async function readAges(
  scans: ScanSchedule,
  access: PoisonQueueAccess,
  options: PoisonOptions,
): Promise<ParkedAges> {
  const ages: ParkedAges = {};
  const look = lookAt(access, ({ parkedAt }) => {
    if (!parkedAt) return;
    if (!ages.oldest || parkedAt < ages.oldest) ages.oldest = parkedAt;
    if (!ages.newest || parkedAt > ages.newest) ages.newest = parkedAt;
  });
  await scans.run(access, options, { ...look, concerns: () => true });
  return ages;
}
