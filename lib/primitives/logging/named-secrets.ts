import { MASK } from './secret-values.js';

/** A quotation mark: plain, escaped for each JSON string around it, or written as an entity. */
export const QUOTE: string = String.raw`\\{0,15}["'\x60]|\\{1,8}u002[27]|&quot;`;

/** The part of a text that is secret, and the quotation mark that goes around its mask. */
interface Secret {
  readonly start: number;
  readonly end: number;
  readonly quote?: string;
}

const sticky = (source: string): RegExp => new RegExp(source, 'iy');

const NAME = /[A-Za-z_\u00c0-\u1fff\u3040-\ud7ff][\w.\u00c0-\u1fff\u3040-\ud7ff-]*/g;
/** After a backslash, a name may begin with the rest of an escape. */
const ESCAPE_REST = /^(u00[\da-f]{2}|[nrt])/i;
/** The words that precede the last word of a quoted name, as in `"card number"`. */
const EARLIER_WORDS = /["']([\w ]+ )$/;
/** `TokenError: refused` is an error with its class. */
const ERROR_CLASS = /^[A-Z]\w*(Error|Exception)$/;
const SPACE = String.raw`(?:\s|\\{1,8}[nrt]){0,80}`;
const ASSIGNMENT = sticky(String.raw`(${QUOTE})?(?:[\])]|%5D)? {0,40}(=>|=(?!=)|%3D|:(?![:/]))(${SPACE})`);
/** The name is itself a value, as in `{"name":"password","value":"x"}` and `<field name="password" value="x">`. */
const VALUE_MEMBER = sticky(`(${QUOTE}),?${SPACE}(?:${QUOTE})?value(?:${QUOTE})? ?([:=])(${SPACE})`);
const NAMING_ATTRIBUTE = sticky(`(?:${QUOTE})>(?=[^<])`);

const TAG_BEFORE = /(<|&lt;|\\u003c)((?:[\w.-]+:)?)$/i;
const TAG_REST = sticky(String.raw`(?:\s[^<>]{0,512}?)??(?<!/)(?:>|&gt;|\\{1,8}u003e)`);
/** How far a closing tag is looked for when a tag may be a placeholder in a sentence, as in `give <token> first`. */
const MAX_LOOSE_ELEMENT = 256;

/** `util.inspect` puts a class's name before its brackets. */
const BRACKET = sticky(String.raw`(?:\[Object: null prototype\] |\w{1,64}(?:\(\d+\))? (?=[{[]))?[{[(]`);
const JSON_NUMBER = sticky(String.raw`-?\d[\d.]*(?:e[-+]?\d+)?n?(?= *(?:[,}\]\r\n\\]|$))`);
const SCHEME = '(?:(?:Bearer|Basic|Digest|Token) )';
/** A secret may go on in groups of digits, and a cookie header in further cookies. */
const FURTHER = String.raw`(?: \d\w{0,8}\b|(?<=;) [\w.-]{1,64}=[^\s"'\\]+){0,64}`;
const PARAMETER = sticky(String.raw`${SCHEME}?[^\s&"'\\]+${FURTHER}`);
const WORD = sticky(String.raw`<Buffer[^>]*>?|${SCHEME}?[^\s,"'\\})]+${FURTHER}`);
/** After a colon, these are the start of a sentence about the field, and not its value. */
const PROSE = sticky(
  String.raw`(?!${SCHEME})[a-z]{1,24}(?:: | +[a-z"'\\\d])|(?:null|undefined|true|false|required|missing|invalid|expired)(?![\w-])`,
);

/** Hides the values that have secret names: in JSON at any depth of quoting, XML, `key=value` and inspected objects. */
export function maskNamedSecrets(text: string, isSecret: (name: string) => boolean): string {
  let shown = '';
  let restAt = 0;
  const names = new RegExp(NAME);
  for (let match; (match = names.exec(text));) {
    const secret = secretAfter(text, match[0], match.index, isSecret);
    if (!secret) continue;
    const { start, end, quote = '' } = secret;
    shown += text.slice(restAt, start) + quote + MASK + quote;
    restAt = names.lastIndex = end;
  }
  return shown + text.slice(restAt);
}

function secretAfter(
  text: string,
  word: string,
  at: number,
  isSecret: (name: string) => boolean,
): Secret | undefined {
  const end = at + word.length;
  const name = withoutEscape(text, word, at);
  const before = (): string => text.slice(Math.max(at - 48, 0), end - name.length);

  const assignment = matchAt(ASSIGNMENT, text, end) ?? matchAt(VALUE_MEMBER, text, end);
  if (assignment) {
    const earlier = assignment[1] && text[at - 1] === ' ' ? EARLIER_WORDS.exec(before())?.[1] : undefined;
    if (!isSecret((earlier ?? '') + name) && (name === word || !isSecret(word))) return undefined;
    if (!assignment[1] && ERROR_CLASS.test(name)) return undefined;
    const isAddress = /[.-]/.test(name) || '/@<'.includes(text[at - 1] ?? ' ');
    return assignedValue(text, assignment, isAddress);
  }
  const attribute = matchAt(NAMING_ATTRIBUTE, text, end);
  if (attribute && isSecret(name)) return elementContent(text, end + attribute[0].length, '<');
  const tag = name !== word || '<:;'.includes(text[at - 1] ?? ' ') ? TAG_BEFORE.exec(before()) : null;
  const rest = tag && isSecret(name) && matchAt(TAG_REST, text, end);
  return rest ? elementContent(text, end + rest[0].length, `${tag[1]}/${tag[2]}${name}`) : undefined;
}

/** A word may begin with the rest of an escape: that of a backslash, or that of a bracket in a form's body. */
function withoutEscape(text: string, word: string, at: number): string {
  if (text[at - 1] === '\\') return word.replace(ESCAPE_REST, '');
  return text.startsWith('%5', at - 2) ? word.replace(/^b/i, '') : word;
}

/** `isAddress` says that the name may be a host or a file, whose port or line number follows a colon. */
function assignedValue(text: string, assignment: RegExpExecArray, isAddress: boolean): Secret | undefined {
  const { 0: whole, 1: nameQuote, 2: sign, 3: space, index } = assignment;
  const start = index + whole.length;
  if (text.startsWith(MASK, start)) return undefined;
  const matched = (pattern: RegExp, quote?: string): Secret | undefined => {
    const value = matchAt(pattern, text, start)?.[0];
    return value === undefined ? undefined : { start, end: start + value.length, quote };
  };

  const quote = quoteAt(text, start);
  if (quote) return { start, end: endOfString(text, start, quote), quote };
  const bracket = matched(BRACKET);
  if (bracket) return { start, end: endOfBrackets(text, bracket.end - 1), quote: nameQuote };
  if (sign !== ':' && sign !== '=>') return matched(PARAMETER);
  // Log lines quote the names of queues, and go on after a colon.
  if (nameQuote) return matched(JSON_NUMBER, nameQuote);
  if (space === '' && isAddress) return undefined;
  return matchAt(PROSE, text, start) ? undefined : matched(WORD);
}

function elementContent(text: string, start: number, closingTag: string): Secret | undefined {
  if (text.startsWith(MASK, start)) return undefined;
  const mayBeSentence = ' .,;:'.includes(text.charAt(start));
  const found = text.slice(start, mayBeSentence ? start + MAX_LOOSE_ELEMENT : undefined).indexOf(closingTag);
  if (found === 0 || (found < 0 && mayBeSentence)) return undefined;
  return { start, end: found < 0 ? text.length : start + found };
}

const LIST_START = new RegExp(String.raw`\[${SPACE}(?=${QUOTE})`, 'g');
const COMMA = new RegExp(`${SPACE},${SPACE}`, 'y');
const NUMBER = /-?\d[\d.]*(?:e[-+]?\d+)?n?/iy;
/** A sentence about a password, in a list of such sentences, is no name. */
const LISTED_NAME = /^[\p{L}\p{N}_.:-]{1,256}$/u;

/** In a pair, and in a flat list of headers, names and values take turns. Gives whether this item names a secret. */
export function namesNextItem(item: unknown, index: number, isSecret: (name: string) => boolean): boolean {
  return index % 2 === 0 && typeof item === 'string' && LISTED_NAME.test(item) && isSecret(item);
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

// The functions below find where a value ends in text that cannot be parsed, because it was cut short or only quotes
// some JSON. A value that was cut ends with the text.
// Each function reads no further than the end that it gives.

const QUOTE_HERE = new RegExp(QUOTE, 'y');
/** `util.inspect` breaks a long string into lines that it joins with a plus sign. */
const CONTINUATION = new RegExp(String.raw` \+(?:\s|\\n){1,80}(${QUOTE})`, 'y');

/** The match of a sticky pattern at one position. */
function matchAt(pattern: RegExp, text: string, at: number): RegExpExecArray | null {
  pattern.lastIndex = at;
  return pattern.exec(text);
}

function quoteAt(text: string, at: number): string | undefined {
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
function endOfBrackets(text: string, start: number): number {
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
