import { sleep } from './waiting.js';

/** The pauses that hold up messages of a `queue`, which a test may want to skip. Deadlines are never skipped. */
export interface Clock {
  /** Resolves after `delayMs`, or as soon as `signal` aborts. */
  sleep(delayMs: number, signal: AbortSignal, queue: string): Promise<void>;
  /** Calls `wake` after `delayMs`, unless the returned function is called first. */
  after(delayMs: number, wake: () => void, queue: string): () => void;
  /** Only the test kit's clock has it: the time in epoch milliseconds, which stands in for the database's. */
  now?(): number;
}

export const systemClock: Clock = {
  sleep,
  after(delayMs, wake) {
    const timer = setTimeout(wake, delayMs);
    return () => clearTimeout(timer);
  },
};
