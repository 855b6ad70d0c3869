// These functions read the names that broker/topology gives to wait and poison queues.

/** The work queue and the delay that a wait queue's name states. */
export function parseWaitQueue(name: string): { queue: string; delayMs: number } | undefined {
  const [, queue, delay] = /^(.+)\.wait\.(\d+)$/s.exec(name) ?? [];
  return queue === undefined ? undefined : { queue, delayMs: Number(delay) };
}

/** The delay that a wait queue's name states. */
export const delayOf = (waitQueue: string): number => parseWaitQueue(waitQueue)?.delayMs ?? 0;

/** The work queue whose default poison queue has this name. */
export const poisonQueueOwner = (name: string): string | undefined => /^(.+)\.poison$/s.exec(name)?.[1];
