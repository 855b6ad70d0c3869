import { jsonMistake } from '../../lib/poison/json-mistake.js';

/** Strings, punctuation and everything else between them. */
const JSON_TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\],:]|[^\s"{}[\],:]+/g;
/** Deeper nesting is not indented further, so that the text cannot grow without bound. */
const MAX_INDENT = 20;

/** Indents JSON by changing only its white space. Parsing and printing it would round large integers. */
export function indented(text: string): string {
  if (jsonMistake(text) !== undefined) return text;
  const tokens = text.match(JSON_TOKEN) ?? [];
  const opens = (token?: string): boolean => token === '{' || token === '[';
  const closes = (token?: string): boolean => token === '}' || token === ']';
  let depth = 0;
  const lineBreak = (): string => `\n${'  '.repeat(Math.min(depth, MAX_INDENT))}`;
  const placed = tokens.map((token, index) => {
    depth += Number(opens(token)) - Number(closes(token));
    if (opens(token)) return closes(tokens[index + 1]) ? token : token + lineBreak();
    if (closes(token)) return opens(tokens[index - 1]) ? token : lineBreak() + token;
    if (token === ',') return token + lineBreak();
    return token === ':' ? ': ' : token;
  });
  return placed.join('');
}

/** A text area turns every line break into LF. This restores CRLF if the original has no other kind. */
export function withLineBreaksOf(original: string, edited: string): string {
  const isCrlf = original.includes('\r\n') && !/(?<!\r)\n/.test(original);
  return isCrlf ? edited.replace(/\r?\n/g, '\r\n') : edited;
}

/** The first `maxBytes` as offsets, hexadecimal bytes and their printable characters. */
export function hexDump(base64: string, maxBytes: number): string {
  const rows =
    atob(base64)
      .slice(0, maxBytes)
      .match(/[^]{1,16}/g) ?? [];
  const lines = rows.map((row, index) => {
    const hex = row.split('').map((byte) => byte.charCodeAt(0).toString(16).padStart(2, '0'));
    return `${(index * 16).toString(16).padStart(4, '0')}  ${hex.join(' ').padEnd(47)}  ${row.replace(/[^ -~]/g, '.')}`;
  });
  return lines.join('\n');
}
