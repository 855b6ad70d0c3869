import { type Clock, MAX_DELAY_MS } from './clock.js';
import { demand, fields, integer, type OptionParser, satisfying } from './option-parser.js';

export interface DelaySeries {
  /** The first delay. Default 1000. */
  initialMs?: number;
  /** No delay is longer. */
  maxMs?: number;
  /** How many delays to list. Default 5. Each distinct one gets a wait queue. */
  steps?: number;
}

const amount: OptionParser<number> = satisfying(
  'a number from 0',
  (value) => typeof value === 'number' && value >= 0,
);
const seriesFields = { initialMs: amount, maxMs: amount, steps: integer(1, 1000) };

/** A list for `retry.delaysMs` in which each delay is `factor` (default 2) times the one before. */
export function exponential(series: DelaySeries & { factor?: number } = {}): number[] {
  const parser = fields<typeof series>({ ...seriesFields, factor: amount });
  const checked = demand(parser, series, 'exponential() ');
  const { initialMs = 1000, factor = 2 } = checked;
  return list(checked, (step) => initialMs * factor ** step);
}

/** A list for `retry.delaysMs` in which each delay is `stepMs` (default `initialMs`) longer than the one before. */
export function linear(series: DelaySeries & { stepMs?: number } = {}): number[] {
  const checked = demand(fields<typeof series>({ ...seriesFields, stepMs: amount }), series, 'linear() ');
  const { initialMs = 1000, stepMs = initialMs } = checked;
  return list(checked, (step) => initialMs + stepMs * step);
}

function list({ maxMs = MAX_DELAY_MS, steps = 5 }: DelaySeries, delayAt: (step: number) => number): number[] {
  return Array.from({ length: steps }, (_, step) => Math.round(Math.min(delayAt(step), maxMs)));
}

/** How long to wait before connecting or attaching again. */
export interface Backoff {
  /** `'exponential'` (the default) doubles the wait; `'linear'` adds `initialMs` to it. */
  type: 'exponential' | 'linear';
  /** Default 100. */
  initialMs: number;
  /** Default 10 000. */
  maxMs: number;
  /** Shortens each wait by up to half, at random, so that clients do not return together. Default `true`. */
  jitter: boolean;
}

export const DEFAULT_BACKOFF: Backoff = { type: 'exponential', initialMs: 100, maxMs: 10_000, jitter: true };

/** The wait before try number `attempt`, counted from 1. */
export function backoffDelay(backoff: Backoff, attempt: number, clock: Clock): number {
  const growth = backoff.type === 'linear' ? attempt : 2 ** (attempt - 1);
  const delayMs = Math.min(backoff.initialMs * growth, backoff.maxMs);
  return Math.ceil(backoff.jitter ? delayMs * (1 - clock.random() / 2) : delayMs);
}
