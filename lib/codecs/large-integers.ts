import { randomUUID } from 'node:crypto';

/**
 * What becomes of a JSON integer that a JavaScript number cannot hold safely, that is, one beyond 2^53 - 1.
 * `'number'` rounds it and warns, `'bigint'` and `'string'` keep its digits, and `'refuse'` parks the message.
 */
export type LargeIntegers = 'number' | 'bigint' | 'string' | 'refuse';

/** Where an integer stands in a JSON text. */
interface IntegerToken {
  readonly start: number;
  readonly digits: string;
}

/** Every unsafe integer has at least this many digits in a row, and most texts have no such run. */
const LONG_RUN = 16;
const [QUOTE, BACKSLASH, MINUS, ZERO, NINE] = [0x22, 0x5c, 0x2d, 0x30, 0x39];

/** Marks a string that stands for a BigInt. It is random and never leaves the process, so no payload can hold it. */
const BIGINT_MARK = `bigint-${randomUUID()}:`;
const MARKED_STRING = new RegExp(`"${BIGINT_MARK}(-?\\d+)"`, 'g');

/** Finds the unsafe integers of a valid JSON text. A number with a fraction or an exponent is a float, and is left. */
export function findLargeIntegers(text: string): IntegerToken[] | undefined {
  if (!hasLongRun(text)) return undefined;
  const found: IntegerToken[] = [];
  const number = /[-+.\deE]+/y;
  let isQuoted = false;
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index);
    if (code === QUOTE) isQuoted = !isQuoted;
    else if (isQuoted) index += code === BACKSLASH ? 1 : 0;
    else if (code === MINUS || isDigit(code)) {
      number.lastIndex = index;
      const digits = number.exec(text)?.[0] ?? '-';
      if (/^-?\d{16,}$/.test(digits) && !Number.isSafeInteger(Number(digits)))
        found.push({ start: index, digits });
      index += digits.length - 1;
    }
  }
  return found.length > 0 ? found : undefined;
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
  const mark = (_: string, item: unknown): unknown => (typeof item === 'bigint' ? BIGINT_MARK + item : item);
  return (JSON.stringify(value, mark) as string | undefined)?.replace(MARKED_STRING, '$1');
}
