import { UnreadableError } from '../message/errors.js';
import { errorText } from '../logging/text.js';

/** Validators and user code walk a payload by recursion, so deeper nesting could overflow the stack. */
export const MAX_JSON_DEPTH = 100;

export function parseJson(text: string): unknown {
  if (text === '') return undefined;
  if (isTooDeep(text)) {
    throw new UnreadableError('malformed', `the JSON is nested more than ${MAX_JSON_DEPTH} levels deep`);
  }
  try {
    // A later merge or Object.assign would take an own __proto__ key for a prototype.
    const risky = text.includes('__proto__') || (text.includes('\\u00') && /\\u00[5-7]/.test(text));
    return risky ? JSON.parse(text, withoutProto) : JSON.parse(text);
  } catch (error) {
    // The parser's own message quotes the payload.
    const message = errorText(error);
    const where = /in JSON at position \d+|after JSON at position \d+/
      .exec(message)?.[0]
      .replace(/.* at/, ' at');
    const cause = message.startsWith('Unexpected end') ? ': it ends too early' : (where ?? '');
    throw new UnreadableError('malformed', `the body is not valid JSON${cause}`);
  }
}

export function writeJson(value: unknown): Buffer {
  const text = value === undefined ? '' : (JSON.stringify(value) as string | undefined);
  if (text === undefined) throw new TypeError(`a ${typeof value} has no JSON form`);
  if (isTooDeep(text)) throw new RangeError(`it is nested more than ${MAX_JSON_DEPTH} levels deep`);
  return Buffer.from(text);
}

function withoutProto(key: string, value: unknown): unknown {
  return key === '__proto__' ? undefined : value;
}

const [QUOTE, BACKSLASH, OPEN, CLOSE] = [0x22, 0x5c, 0x7b, 0x7d];

function isTooDeep(text: string): boolean {
  if (countUpToLimit(text, '{') + countUpToLimit(text, '[') <= MAX_JSON_DEPTH) return false;
  let depth = 0;
  let quoted = false;
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index);
    if (code === QUOTE) quoted = !quoted;
    else if (quoted) index += code === BACKSLASH ? 1 : 0;
    // Square and curly brackets differ only in this bit.
    else if ((code | 0x20) === CLOSE) depth--;
    else if ((code | 0x20) === OPEN && ++depth > MAX_JSON_DEPTH) return true;
  }
  return false;
}

function countUpToLimit(text: string, bracket: string): number {
  let count = 0;
  for (let at = text.indexOf(bracket); at >= 0 && count <= MAX_JSON_DEPTH; at = text.indexOf(bracket, at + 1))
    count++;
  return count;
}
