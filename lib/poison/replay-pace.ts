import { sleep } from '../async/waiting.js';
import { RabbitError } from '../message/errors.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';

const DEPTH_POLL_MS = 100;

/** Spaces messages evenly. Timers are coarse, so it catches up on a short delay. A long one earns no burst. */
export function ratePace(ratePerSecond: number, signal: AbortSignal): () => Promise<void> {
  const intervalMs = 1000 / ratePerSecond;
  let dueAt: number | undefined;
  return async () => {
    const now = performance.now();
    dueAt = dueAt === undefined ? now : Math.max(dueAt + intervalMs, now - 20);
    if (dueAt > now) await sleep(dueAt - now, signal);
  };
}

/**
 * Lets a message go only while the work queue has fewer than `maxDepth` ready ones. A queue at its length limit
 * confirms a message and drops its oldest, so a confirm alone does not say that a replay lost nothing.
 */
export function depthPace(
  access: PoisonQueueAccess,
  maxDepth: number,
  signal: AbortSignal,
): () => Promise<void> {
  let room = 0;
  return async () => {
    const giveUpAt = Date.now() + access.deps.timeoutMs;
    while (room <= 0 && !signal.aborted) {
      await access.whenSent();
      const { messageCount, consumerCount } = await access.workQueueStatus();
      // Half of the room is left for what the queue's senders add meanwhile.
      room = Math.ceil((maxDepth - messageCount) / 2);
      if (room > 0) break;
      if (consumerCount === 0 || Date.now() >= giveUpAt) {
        const why = consumerCount === 0 ? 'has no consumer' : 'its consumers make no room';
        const full = `Queue "${access.queue}" is full, with ${messageCount} of ${maxDepth} messages, and ${why}`;
        throw new RabbitError('PRECONDITION_FAILED', `${full}; replay the rest when it has drained`);
      }
      await sleep(DEPTH_POLL_MS, signal);
    }
    room--;
  };
}
