import { sleep } from '../primitives/waiting.js';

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
