import { MAX_DELAY_MS } from '../../primitives/waiting.js';
import { refusal } from '../../primitives/errors.js';
import {
  type Fields,
  fields,
  flag,
  integer,
  type OptionParser,
  optionParser,
} from '../../messages/options/option-parser.js';
import { messageFields, type MessageOptions } from '../../publishing/building/publish-options.js';

export interface CallOptions extends MessageOptions {
  /**
   * When to stop waiting, in epoch milliseconds, such as a handler's `ctx.deadline`. It replaces the default
   * `timeoutMs` of a call, and bounds the whole of a stream. If it has passed, nothing is sent.
   */
  deadline?: number;
  /**
   * Unsubscribing or aborting also aborts the handler, if the handler is `cancellable` too.
   * Default: what the contract says, else `false`.
   */
  cancellable?: boolean;
}

export interface IterateOptions extends Omit<CallOptions, 'cancellable'> {
  /** How many values the handler may be ahead of the reader. Default 100. */
  window?: number;
}

/** `call` wants the last value. `stream` and `iterate` want each one, and `iterate` sets the pace. */
export type CallStyle = 'call' | 'stream' | 'iterate';

export interface CallTiming {
  /** Bounds a call, or each silence of a stream. */
  readonly timeoutMs: number;
  /** Bounds the whole of a stream that has a deadline. */
  readonly totalMs: number | undefined;
}

export const DEFAULT_WINDOW = 100;
const DEFAULT_TIMING: CallTiming = { timeoutMs: 30_000, totalMs: undefined };

const sharedFields: Fields<Omit<CallOptions, 'cancellable'>> = {
  ...messageFields,
  deadline: optionParser('a time in epoch milliseconds', (value) =>
    typeof value === 'number' && Number.isFinite(value) ? value : undefined,
  ),
};
const callParser = fields<CallOptions>({ ...sharedFields, cancellable: flag });

export const optionsParsers: Record<CallStyle, OptionParser<CallOptions & IterateOptions>> = {
  call: callParser,
  stream: callParser,
  iterate: fields<IterateOptions>({ ...sharedFields, window: integer(1, 2 ** 31 - 1) }),
};

/** Throws `TIMEOUT` when the deadline has passed. */
export function timingOf({ timeoutMs, deadline }: CallOptions, style: CallStyle): CallTiming {
  if (deadline === undefined)
    return timeoutMs === undefined ? DEFAULT_TIMING : { timeoutMs, totalMs: undefined };
  const leftMs = Math.min(Math.ceil(deadline - Date.now()), MAX_DELAY_MS);
  if (leftMs <= 0) {
    const late = `options.deadline, a time in epoch milliseconds, passed ${Math.abs(leftMs)} ms ago`;
    throw refusal('TIMEOUT', `The call was not sent: ${late}`);
  }
  if (style === 'call') return { timeoutMs: Math.min(timeoutMs ?? leftMs, leftMs), totalMs: undefined };
  return { timeoutMs: Math.min(timeoutMs ?? DEFAULT_TIMING.timeoutMs, leftMs), totalMs: leftMs };
}
