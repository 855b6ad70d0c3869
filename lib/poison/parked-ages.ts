import { lookAt, type ScanSchedule } from './operation.js';
import type { PoisonOptions } from './poison-options.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';

/** When the first and the last message of a poison queue were parked. Messages that do not say are left out. */
export interface ParkedAges {
  oldest?: number;
  newest?: number;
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
    ages.oldest = Math.min(ages.oldest ?? Infinity, parkedAt.getTime());
    ages.newest = Math.max(ages.newest ?? -Infinity, parkedAt.getTime());
  });
  await scans.run(access, options, { ...look, concerns: () => true });
  return ages;
}
