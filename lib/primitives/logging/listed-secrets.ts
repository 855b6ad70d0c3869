import { MASK } from './secret-values.js';
import { endOfBrackets, endOfString, matchAt, QUOTE, quoteAt } from './value-ends.js';

const SPACE = String.raw`(?:\s|\\{1,8}[nrt]){0,80}`;
const LIST_START = new RegExp(String.raw`\[${SPACE}(?=${QUOTE})`, 'g');
const COMMA = new RegExp(`${SPACE},${SPACE}`, 'y');
const NUMBER = /-?\d[\d.]*(?:e[-+]?\d+)?n?/iy;
/** A sentence about a password, in a list of such sentences, is no name. */
const NAME = /^[\p{L}\p{N}_.:-]{1,256}$/u;

/** In a pair, and in a flat list of headers, names and values take turns. Gives whether this item names a secret. */
export function namesNextItem(item: unknown, index: number, isSecret: (name: string) => boolean): boolean {
  return index % 2 === 0 && typeof item === 'string' && NAME.test(item) && isSecret(item);
}

/** Hides the values in `[["authorization","x"]]` and `["Host","a","Cookie","x"]`, in JSON and in inspected lists. */
export function maskListedSecrets(text: string, isSecret: (name: string) => boolean): string {
  let shown = '';
  let restAt = 0;
  const replace = (start: number, end: number, replacement: string): void => {
    shown += text.slice(restAt, start) + replacement;
    restAt = end;
  };
  const lists = new RegExp(LIST_START);
  while (lists.test(text)) {
    let nameQuote: string | undefined;
    for (let index = 0, start = lists.lastIndex; ; index++) {
      const quote = quoteAt(text, start);
      const end = quote
        ? endOfString(text, start, quote)
        : endOfUnquoted(text, start, nameQuote !== undefined);
      if (end === undefined) break;
      if (nameQuote) {
        replace(start, end, (quote ?? nameQuote) + MASK + (quote ?? nameQuote));
        nameQuote = undefined;
      } else if (quote) {
        const content = text.slice(start + quote.length, end);
        if (namesNextItem(content.slice(0, -quote.length), index, isSecret)) nameQuote = quote;
        // A string may quote a list. The kinds of quotation marks are few, which bounds the depth.
        else if (content.includes('[')) replace(start, end, quote + maskListedSecrets(content, isSecret));
      }
      lists.lastIndex = end;
      const comma = matchAt(COMMA, text, end);
      if (!comma) break;
      start = end + comma[0].length;
    }
  }
  return shown + text.slice(restAt);
}

/** Brackets are passed over only when they are secret, since they may hold further lists. */
function endOfUnquoted(text: string, start: number, isSecret: boolean): number | undefined {
  const number = matchAt(NUMBER, text, start);
  if (number) return start + number[0].length;
  const hasBrackets = (text[start] === '[' || text[start] === '{') && !text.startsWith(MASK, start);
  return isSecret && hasBrackets ? endOfBrackets(text, start) : undefined;
}
