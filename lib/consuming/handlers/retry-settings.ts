import type { RetryOptions } from './handler-options.js';
import type { RetrySettings } from './handler.js';

const DEFAULT_ATTEMPTS = 5;
const DEFAULT_DELAYS_MS = [1000, 5000, 30_000, 120_000] as const;

export function retrySettings(stated: RetryOptions): RetrySettings {
  const { maxAttempts, forMs, delaysMs = DEFAULT_DELAYS_MS } = stated;
  return {
    ...stated,
    maxAttempts: maxAttempts ?? (forMs === undefined ? DEFAULT_ATTEMPTS : Infinity),
    delaysMs,
    outlastsOutages: maxAttempts === undefined && forMs === undefined,
  };
}

/** The delays that a message can reach. Only these have a wait queue where an operator declares the queues. */
export function delaysInUse({ delaysMs, maxAttempts }: RetrySettings): readonly number[] {
  return delaysMs.slice(0, maxAttempts - 1);
}
