import { optionParser, type OptionParser } from '../../primitives/option-parser.js';
import { ignore, isThenable } from '../../primitives/waiting.js';
import type { ErrorFilter, RetryOptions } from './handler-options.js';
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

/**
 * Gives `undefined` when the predicate throws or returns a promise, so that the caller can choose the answer that
 * loses nothing.
 */
export function matchesError(filter: ErrorFilter, error: unknown): boolean | undefined {
  try {
    if (typeof filter !== 'function') return filter.some((type) => error instanceof type);
    const answer: unknown = filter(error);
    if (!isThenable(answer)) return Boolean(answer);
    answer.then(ignore, ignore);
    return undefined;
  } catch {
    return undefined;
  }
}

export const errorFilterParser: OptionParser<ErrorFilter> = notAsync(
  optionParser('a list of error classes, or one function', (value) => {
    if (Array.isArray(value)) return value.every(isClass) ? ([...value] as ErrorFilter) : undefined;
    if (typeof value !== 'function') return undefined;
    const isErrorClass = value === Error || value.prototype instanceof Error;
    return (isErrorClass ? [value] : value) as ErrorFilter;
  }),
);

export function notAsync<T>(read: OptionParser<T>): OptionParser<T> {
  return (value, path, problems) => {
    // Unlike util.types.isAsyncFunction, the tag also shows on a bound function.
    if (Object.prototype.toString.call(value) !== '[object AsyncFunction]')
      return read(value, path, problems);
    problems.push(`${path} must not be async, since its answer is not awaited; return true or false at once`);
    return undefined;
  };
}

/** An arrow function has no prototype, and `instanceof` throws on it. */
function isClass(value: unknown): boolean {
  return typeof value === 'function' && value.prototype !== undefined;
}
