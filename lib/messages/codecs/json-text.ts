import { maskDataKey } from '../../primitives/logging/secret-values.js';
import { excessOf, limitsFor, MAX_DEPTH, USUAL_LIMITS } from './body-limits.js';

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
