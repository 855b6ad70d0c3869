import {
  callable,
  duration,
  fields,
  flagOr,
  integer,
  optionParser,
  type OptionParser,
} from '../../primitives/option-parser.js';
import { ignore, isThenable } from '../../primitives/waiting.js';

export interface RateLimitOptions {
  /** How many attempts may start in any `perMs`, in this process. A batch is one attempt. */
  max: number;
  perMs: number;
}

export interface CircuitBreakerOptions {
  /** How many attempts must fail in a row to open it. Default 20. */
  failures?: number;
  /** How long it stays open before it probes. Default 30 000. */
  cooldownMs?: number;
  /** How many probes one message may fail before they spend its attempts. Default 100. */
  maxProbes?: number;
  /** Says whether an error means that the dependency is down. Default: every error and timeout does. */
  when?: (error: any) => boolean;
}

export type CircuitBreakerSettings = Required<Omit<CircuitBreakerOptions, 'when'>> &
  Pick<CircuitBreakerOptions, 'when'>;

/** Error classes, which match their subclasses too, or one predicate. */
export type ErrorFilter = readonly (abstract new (...args: any[]) => unknown)[] | ((error: any) => boolean);

/** A consumer does not hold deliveries through a longer wait for its rate limit. */
export const LONG_WAIT_MS = 60_000;

const DEFAULT_BREAKER = { failures: 20, cooldownMs: 30_000, maxProbes: 100 } as const;

export function breakerSettings(
  option: boolean | CircuitBreakerOptions | undefined,
): CircuitBreakerSettings | undefined {
  return option ? { ...DEFAULT_BREAKER, ...(option !== true && option) } : undefined;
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

export const rateLimitParser: OptionParser<RateLimitOptions> = fields<RateLimitOptions>(
  { max: integer(1), perMs: duration(1) },
  'max',
  'perMs',
);

export const circuitBreakerParser: OptionParser<boolean | CircuitBreakerOptions> = flagOr(
  fields<CircuitBreakerOptions>({
    failures: integer(1),
    cooldownMs: duration(1),
    maxProbes: integer(0),
    when: notAsync(callable()),
  }),
);

export const errorFilterParser: OptionParser<ErrorFilter> = notAsync(
  optionParser('a list of error classes, or one function', (value) => {
    if (Array.isArray(value)) return value.every(isClass) ? ([...value] as ErrorFilter) : undefined;
    if (typeof value !== 'function') return undefined;
    const isErrorClass = value === Error || value.prototype instanceof Error;
    return (isErrorClass ? [value] : value) as ErrorFilter;
  }),
);

function notAsync<T>(read: OptionParser<T>): OptionParser<T> {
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
