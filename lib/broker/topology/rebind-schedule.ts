import { sleep } from '../../primitives/waiting.js';

/** When subscribers look after their bindings, and how a sender waits for them. The test kit has a schedule without timers. */
export interface RebindSchedule {
  /** Calls `poll` regularly, until the returned function is called. */
  repeat(poll: () => Promise<void>): () => void;
  /** Calls `create` for an exchange that is gone, and resolves once every subscriber has polled since. */
  awaitSubscribers(create: () => Promise<void>, signal: AbortSignal): Promise<void>;
}

export const POLL_MS = 5000;
/** The exchange stays away at first, so that other senders find it gone too. */
const CREATE_AFTER_MS = 4000;
const HOLD_MS = 10_000;

export const timedRebinding: RebindSchedule = {
  repeat(poll) {
    let timer: NodeJS.Timeout | undefined;
    // Every process polls at the same moments, so an exchange that one of them restores soon has all its bindings.
    const pollLater = (): void => {
      timer = setTimeout(() => (pollLater(), void poll()), POLL_MS - (Date.now() % POLL_MS)).unref();
    };
    pollLater();
    return () => clearTimeout(timer);
  },

  async awaitSubscribers(create, signal) {
    await sleep(CREATE_AFTER_MS, signal);
    await create();
    await sleep(HOLD_MS - CREATE_AFTER_MS, signal);
  },
};
