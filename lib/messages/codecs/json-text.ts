import { randomBytes } from 'node:crypto';
import { UnreadableError } from '../../primitives/errors.js';
import { maskDataKey } from '../../primitives/logging/secret-values.js';
import { excessOf, limitsFor, MAX_DEPTH, MAX_DIGITS, USUAL_LIMITS } from './body-limits.js';
import { malformed } from './codec.js';

// What can be learned from a JSON text without parsing it. Each function takes linear time, on invalid text too.

const [QUOTE, COMMA, COLON, BACKSLASH, OPEN, CLOSE] = [0x22, 0x2c, 0x3a, 0x5c, 0x7b, 0x7d];
/** Square and curly brackets differ only in this bit. */
const CURLY = 0x20;
export const MAX_SHOWN_KEY: number = 64;

/** A container takes at least two characters and a key more than four, so a shorter text can only be too deep. */
const SHORTEST_EXCESS = Math.min(2 * USUAL_LIMITS.containers, 4 * USUAL_LIMITS.keys);

/** Gives a clause that names the limit that the text passes, if it passes one. */
export function findExcess(text: string, maxBytes: number): string | undefined {
  if (text.length <= MAX_DEPTH) return undefined;
  if (text.length < SHORTEST_EXCESS && countUpToDepth(text, '{') + countUpToDepth(text, '[') <= MAX_DEPTH)
    return undefined;
  const limits = limitsFor(Math.max(maxBytes, text.length));
  const outerKeys: number[] = [];
  let [values, containers, keys] = [1, 0, 0];
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index);
    if (code === QUOTE) index = endOfString(text, index);
    else if (code === COMMA) {
      if (++values > limits.values) return excessOf(limits, 'values');
    } else if (code === COLON) {
      if (++keys > limits.keys) return excessOf(limits, 'keys');
    } else if ((code | CURLY) === CLOSE) keys = outerKeys.pop() ?? 0;
    else if ((code | CURLY) === OPEN) {
      if (outerKeys.push(keys) > MAX_DEPTH) return `is nested more than ${MAX_DEPTH} levels deep`;
      if (++containers > limits.containers) return excessOf(limits, 'containers');
      // A container's first value has no comma before it.
      if ((text.charCodeAt(index + 1) | CURLY) !== CLOSE) values++;
      keys = 0;
    }
  }
  return values > limits.values ? excessOf(limits, 'values') : undefined;
}

/** The index of the quote that closes the string which opens at `start`, or the text's length if none does. */
export function endOfString(text: string, start: number): number {
  for (let end = text.indexOf('"', start + 1); end >= 0; end = text.indexOf('"', end + 1)) {
    let before = end - 1;
    while (text.charCodeAt(before) === BACKSLASH) before--;
    if ((end - before) % 2 === 1) return end;
  }
  return text.length;
}

/** The path of the value that starts at `position` of a valid text, such as `.lines[2].id`. */
export function pathAt(text: string, position: number): string {
  // An array's step is its index. An object's is the last string in it, which before a value is that value's key.
  const steps: (number | string)[] = [];
  for (let index = 0; index < position; index++) {
    const code = text.charCodeAt(index);
    const step = steps.at(-1);
    if (code === QUOTE) {
      const end = endOfString(text, index);
      if (typeof step === 'string')
        steps[steps.length - 1] = text.slice(index + 1, Math.min(end, index + 1 + MAX_SHOWN_KEY));
      index = end;
    } else if (code === COMMA && typeof step === 'number') steps[steps.length - 1] = step + 1;
    else if ((code | CURLY) === OPEN) steps.push(code === OPEN ? '' : 0);
    else if ((code | CURLY) === CLOSE) steps.pop();
  }
  return steps.map((step) => (typeof step === 'number' ? `[${step}]` : `.${maskDataKey(step)}`)).join('');
}

function countUpToDepth(text: string, bracket: string): number {
  let count = 0;
  for (let at = text.indexOf(bracket); at >= 0 && count <= MAX_DEPTH; at = text.indexOf(bracket, at + 1))
    count++;
  return count;
}

/**
 * What becomes of a JSON integer that a JavaScript number cannot hold safely, that is, one beyond 2^53 - 1. `'refuse'`
 * parks the message, `'bigint'` and `'string'` keep its digits, and `'number'` rounds it and warns. Under `'refuse'`,
 * sending such a number fails too, unless it has only zeros after its 15th digit. Under `'bigint'`, a BigInt is sent as
 * a bare integer, and small integers still arrive as numbers.
 */
export type LargeIntegers = 'number' | 'bigint' | 'string' | 'refuse';

/** The body is valid JSON, so a reader that was only trying whether it is must not take this for a no. */
export class LargeIntegerError extends UnreadableError {
  constructor(
    readonly path: string,
    clause: string = "an integer beyond 2^53 - 1, which a number cannot hold safely; set largeIntegers to 'bigint' or 'string'",
  ) {
    super('malformed', `payload${path} is ${clause}`);
  }
}

/** Where an integer stands in a JSON text. */
interface IntegerToken {
  readonly start: number;
  readonly digits: string;
}

/** Every unsafe integer has at least this many digits in a row, and most texts have no such run. */
const LONG_RUN = 16;
const [PLUS, MINUS, POINT, ZERO, NINE, E] = [0x2b, 0x2d, 0x2e, 0x30, 0x39, 0x65];

/** Marks a string that stands for a BigInt. The mark is random and never leaves the process, so no payload can hold it. */
const BIGINT_MARK = `bigint-${randomBytes(16).toString('hex')}:`;
const MARKED_STRING = new RegExp(`"${BIGINT_MARK}(-?\\d+)"`, 'g');
const TOO_LONG = 10n ** BigInt(MAX_DIGITS);

/**
 * Finds the unsafe integers of a JSON text. A number with a fraction or an exponent is a float, and is left.
 * Throws an `UnreadableError` for any number with too many digits.
 */
export function findLargeIntegers(text: string): IntegerToken[] | undefined {
  if (!hasLongRun(text)) return undefined;
  let found: IntegerToken[] | undefined;
  for (let start = 0; start < text.length; start++) {
    const code = text.charCodeAt(start);
    if (code === QUOTE) start = endOfString(text, start);
    if (code !== MINUS && !isDigit(code)) continue;
    let end = start;
    let count = 0;
    for (let next = code; isInNumber(next); next = text.charCodeAt(++end)) {
      if (isDigit(next) && ++count > MAX_DIGITS)
        throw malformed(`the JSON has a number of more than ${MAX_DIGITS} digits`);
    }
    if (count >= LONG_RUN && count === end - start - (code === MINUS ? 1 : 0)) {
      const digits = text.slice(start, end);
      if (!Number.isSafeInteger(Number(digits))) (found ??= []).push({ start, digits });
    }
    start = end - 1;
  }
  return found;
}

/** Any run of 16 digits covers one of every 16th character, so this looks at those and walks back from each. */
function hasLongRun(text: string): boolean {
  for (let last = LONG_RUN - 1; last < text.length;) {
    let digits = 0;
    while (digits < LONG_RUN && isDigit(text.charCodeAt(last - digits))) digits++;
    if (digits === LONG_RUN) return true;
    last += LONG_RUN - digits;
  }
  return false;
}

function isDigit(code: number): boolean {
  return code >= ZERO && code <= NINE;
}

function isInNumber(code: number): boolean {
  return isDigit(code) || code === MINUS || code === PLUS || code === POINT || (code | 0x20) === E;
}

/**
 * A number gives back any 15 digits that only zeros follow, as in `Date.now() * 1e6`, and no two such integers share
 * one number. With more digits, an integer is most likely an id, which is rounded here or was rounded by its sender.
 */
export function isRound({ digits }: Pick<IntegerToken, 'digits'>): boolean {
  return /^-?\d{15}0+$/.test(digits) && Number.isFinite(Number(digits));
}

/** Whether `'refuse'` would refuse this finite number as JSON writes it, which from 1e21 on is with an exponent. */
export function isRefused(value: number): boolean {
  const size = Math.abs(value);
  return size > Number.MAX_SAFE_INTEGER && size < 1e21 && !isRound({ digits: String(value) });
}

/** Some large integers, such as powers of two, and all that JavaScript itself wrote, survive as a number. */
export function losesDigits({ digits }: IntegerToken): boolean {
  const number = Number(digits);
  return !Number.isFinite(number) || (String(number) !== digits && BigInt(number) !== BigInt(digits));
}

/** Turns the integers into JSON strings: plain ones, or ones that `reviveBigInt` recognises. */
export function quoteIntegers(text: string, tokens: IntegerToken[], as: 'string' | 'bigint'): string {
  const prefix = as === 'bigint' ? BIGINT_MARK : '';
  let end = 0;
  const pieces = tokens.map(({ start, digits }) => {
    const piece = `${text.slice(end, start)}"${prefix}${digits}"`;
    end = start + digits.length;
    return piece;
  });
  return pieces.join('') + text.slice(end);
}

export function reviveBigInt(item: unknown): unknown {
  const isMarked = typeof item === 'string' && item.startsWith(BIGINT_MARK);
  return isMarked ? BigInt(item.slice(BIGINT_MARK.length)) : item;
}

/** `JSON.stringify` that writes a BigInt as a bare integer. */
export function stringifyWithBigInts(value: unknown): string | undefined {
  const mark = (_: string, item: unknown): unknown => {
    if (typeof item !== 'bigint') return item;
    if (item >= TOO_LONG || -item >= TOO_LONG)
      throw new RangeError(`it has a number of more than ${MAX_DIGITS} digits`);
    return BIGINT_MARK + item;
  };
  return (JSON.stringify(value, mark) as string | undefined)?.replace(MARKED_STRING, '$1');
}
