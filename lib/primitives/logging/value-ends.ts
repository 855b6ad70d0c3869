// Finds where a value ends in text that cannot be parsed: it may be cut short, or be an error that quotes some JSON.
// A value that was cut ends with the text. Each function reads no further than the end that it gives.

/** A quotation mark: plain, escaped for each JSON string around it, or written as an entity. */
export const QUOTE: string = String.raw`\\{0,15}["'\x60]|\\{1,8}u002[27]|&quot;`;

const QUOTE_HERE = new RegExp(QUOTE, 'y');
/** `util.inspect` breaks a long string into lines that it joins with a plus sign. */
const CONTINUATION = new RegExp(String.raw` \+(?:\s|\\n){1,80}(${QUOTE})`, 'y');

/** The match of a sticky pattern at one position. */
export function matchAt(pattern: RegExp, text: string, at: number): RegExpExecArray | null {
  pattern.lastIndex = at;
  return pattern.exec(text);
}

export function quoteAt(text: string, at: number): string | undefined {
  return matchAt(QUOTE_HERE, text, at)?.[0];
}

/** Where the string that `quote` opens at `start` ends. */
export function endOfString(text: string, start: number, quote: string): number {
  let end = afterClosingQuote(text, start + quote.length, quote);
  for (let more; (more = matchAt(CONTINUATION, text, end));)
    end = afterClosingQuote(text, end + more[0].length, more[1] ?? quote);
  return end;
}

function afterClosingQuote(text: string, from: number, quote: string): number {
  const mark = quote.replace(/^\\+/, '');
  const escapes = quote.length - mark.length;
  // Each string around this one doubles the backslashes of the escapes inside it.
  const period = mark.length === 1 ? 2 * (escapes + 1) : 4 * escapes || 1;
  for (let at = text.indexOf(mark, from); at >= 0; at = text.indexOf(mark, at + 1)) {
    let backslashes = 0;
    while (at - backslashes > from && text[at - backslashes - 1] === '\\') backslashes++;
    if (backslashes % period === escapes) return at + mark.length;
    if (backslashes < escapes && mark.length === 1) return at - backslashes;
  }
  return text.length;
}

/** Where the object, list or tuple whose first bracket is at `start` ends. */
export function endOfBrackets(text: string, start: number): number {
  let depth = 0;
  for (let at = start; at < text.length; at++) {
    const character = text.charAt(at);
    const quote = '\\"\'`&'.includes(character) ? quoteAt(text, at) : undefined;
    if (quote) at = endOfString(text, at, quote) - 1;
    else if ('{[('.includes(character)) depth++;
    else if ('}])'.includes(character) && --depth === 0) return at + 1;
  }
  return text.length;
}
