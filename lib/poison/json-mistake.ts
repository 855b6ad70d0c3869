// The dashboard's page uses this file too, so it imports nothing.

const SPACE = /[ \t\r\n]*/y;
const LITERAL = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?|true|false|null/y;
// oxlint-disable-next-line no-control-regex
const STRING_PART = /[^"\\\0-\x1f]+|\\(?:["\\/bfnrt]|u[\da-fA-F]{4})/y;

/**
 * The first mistake in text that should be JSON, as in `expected a value at line 2, column 7`. The parser's own error
 * often has no position, and quotes the text, which may hold secrets.
 */
export function jsonMistake(text: string): string | undefined {
  let at = 0;
  const pass = (pattern: RegExp): boolean => {
    pattern.lastIndex = at;
    const isMatch = pattern.test(text);
    if (isMatch) at = pattern.lastIndex;
    return isMatch;
  };
  const take = (character: string): boolean => pass(SPACE) && text[at] === character && ++at > 0;
  const endString = (): boolean => {
    while (pass(STRING_PART));
    return text[at] === '"' && ++at > 0;
  };
  const expected = (what: string): string => {
    const lines = text.slice(0, at).split(/\r\n?|\n/);
    return `expected ${what} at line ${lines.length}, column ${lines.at(-1)!.length + 1}`;
  };
  const UNENDED = 'a closing quote or a valid escape';

  for (const closers: string[] = []; ;) {
    if (closers.at(-1) === '}') {
      if (!take('"')) return expected('a name in double quotes');
      if (!endString()) return expected(UNENDED);
      if (!take(':')) return expected('a colon');
    }
    const closer = take('{') ? '}' : take('[') ? ']' : undefined;
    if (closer && !take(closer)) {
      closers.push(closer);
      continue;
    }
    if (!closer && take('"')) {
      if (!endString()) return expected(UNENDED);
    } else if (!closer && !pass(LITERAL)) return expected('a value');

    while (closers.length > 0 && take(closers.at(-1)!)) closers.pop();
    if (closers.length === 0) return pass(SPACE) && at === text.length ? undefined : expected('the end');
    if (!take(',')) return expected(`a comma or ${closers.at(-1)}`);
  }
}
