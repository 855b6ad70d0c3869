import { hasCode } from '../../primitives/errors.js';
import { isBrokerReply } from '../broker-reply.js';

/** Closes its owner's idle channels, and gives whether it has busy ones that will be free shortly. */
export type ChannelReclaimer = () => boolean;

const MIN_WAIT_MS = 1000;
const MAX_WAIT_MS = 30_000;
const MAX_PAUSE_MS = 100;

/** Whether the connection is at its `channel_max`, and still open. */
export function isOutOfChannels(error: unknown): boolean {
  return !hasCode(error, 'CONNECTION_LOST') && isBrokerReply(error, 'channel-limit');
}

/** Opens a channel. At `channel_max` it has idle channels closed, and fails only when that frees none in time. */
export async function openDespiteShortage<T>(
  open: () => Promise<T>,
  reclaimers: readonly ChannelReclaimer[],
): Promise<T> {
  let giveUpAtMs = MIN_WAIT_MS;
  for (let waitedMs = 0; ;) {
    try {
      return await open();
    } catch (error) {
      if (!isOutOfChannels(error)) throw error;
      const willFree = reclaimers.map((reclaim) => reclaim()).includes(true);
      if (willFree) giveUpAtMs = Math.min(waitedMs + MIN_WAIT_MS, MAX_WAIT_MS);
      if (waitedMs >= giveUpAtMs) throw error;
      const pauseMs = Math.min(waitedMs + 5, MAX_PAUSE_MS);
      waitedMs += pauseMs;
      await new Promise((resolve) => setTimeout(resolve, pauseMs));
    }
  }
}
