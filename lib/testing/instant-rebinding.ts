import type { RebindSchedule } from '../broker/topology/rebind-schedule.js';

/** All subscribers of the in-memory broker are in this process, so a sender has them poll at once, and no timer runs. */
export function instantRebinding(): RebindSchedule {
  const polls = new Set<() => Promise<void>>();
  return {
    repeat(poll) {
      polls.add(poll);
      return () => void polls.delete(poll);
    },
    async awaitSubscribers(create) {
      await create();
      await Promise.all([...polls].map((poll) => poll()));
    },
  };
}
