import type { Redactor } from '../primitives/logging/redactor.js';
import { MASK } from '../primitives/logging/secret-values.js';
import { type OptionParser, optionParser } from '../primitives/option-parser.js';

/** Where a search has found its text, with what surrounds it there. */
export interface TextMatch {
  /** Such as `body`, `id` or `header`. */
  readonly field: string;
  readonly before: string;
  readonly text: string;
  readonly after: string;
}

const MAX_LENGTH = 255;
const CONTEXT = 60;
/** JSON in a string in JSON has two layers of escapes. */
const MAX_ESCAPE_LAYERS = 3;
/** Stands for a mask during a search. It is a noncharacter, which the text that is looked for never has. */
const HIDDEN = '\uffff';

/** Text that is copied from a chat or a spreadsheet often has invisible characters around it. */
export const searchText: OptionParser<string> = optionParser(
  `text of 1 to ${MAX_LENGTH} characters`,
  (value) => {
    if (typeof value !== 'string' || value.length > MAX_LENGTH) return undefined;
    return value.replaceAll(HIDDEN, '').replace(/^[\s\p{Cf}]+|[\s\p{Cf}]+$/gu, '') || undefined;
  },
);

/** Looks for one text as a person reads it: in any letter case, behind JSON's escapes, and as a whole number. */
export class SearchText {
  private readonly pattern: RegExp;

  /** Without a `redactor`, secrets match too. */
  constructor(
    text: string,
    readonly redactor: Redactor | undefined,
  ) {
    this.pattern = patternOf(text.normalize());
  }

  /**
   * Matches only what a view would show of `whole`, so that no answer depends on a secret. Masking costs far more than
   * matching, so `mask` runs only on a value that has the text somewhere.
   */
  within(
    field: string,
    whole: string | null | undefined,
    mask?: (redactor: Redactor) => string,
  ): TextMatch | undefined {
    if (!whole) return undefined;
    const match = this.first(field, whole);
    if (!match || !this.redactor) return match;
    const shown = mask ? mask(this.redactor) : this.redactor.text(whole);
    return this.first(field, shown.replaceAll(MASK, HIDDEN));
  }

  /** For a value that every view shows whole, since it names what it belongs to. */
  withinName(field: string, name: string | null | undefined): TextMatch | undefined {
    return name ? this.first(field, name) : undefined;
  }

  private first(field: string, stored: string): TextMatch | undefined {
    let text = stored.normalize();
    for (let layer = 0; ; layer++) {
      const match = this.pattern.exec(text);
      if (match) return excerpt(field, text, match.index, match.index + match[0].length);
      if (layer === MAX_ESCAPE_LAYERS || !text.includes('\\')) return undefined;
      text = unescaped(text).normalize();
    }
  }
}

const DECIMAL = /^(-?\d+)\.(\d*?)0*$/;
/** People shorten a UUID or a hash anywhere, also between two digits. */
const START_OF_HASH = /^(?=[\d-]*[a-f])([\da-f]{4,}|[\da-f]{8}-[\da-f-]*)$/i;
/** Anything shorter is taken for an order number such as `A10421`, in which `A1042` is not found. */
const MIN_HASH_LENGTH = 16;

/** `4711` is in `ORD-004711` and not in `147110`, `19.90` is `19.9`, and JSON's layout does not count. */
function patternOf(text: string): RegExp {
  const [, units, fraction] = DECIMAL.exec(text) ?? [];
  const words = text.match(/[{}[\]:,]|[^\s{}[\]:,]+/g) ?? [];
  const literal = words.map((word) => word.replace(/[\\^$.*+?()[\]{}|/]/g, '\\$&')).join('\\s*');
  const number = fraction ? `${units}\\.${fraction}0*` : `${units}(?:\\.0+|(?!\\.\\d))`;
  const isHash = START_OF_HASH.test(text);
  const start = /^\d/.test(text) && !isHash ? '(?<![1-9]0{0,32})' : '';
  const restOfHash = isHash ? `|(?=[\\da-f-]{${Math.max(MIN_HASH_LENGTH - text.length, 0)}})` : '';
  const end = /\d$/.test(text) || units !== undefined ? `(?:(?!\\d)${restOfHash})` : '';
  return new RegExp(start + (units === undefined ? literal : number) + end, 'iu');
}

const unescaped = (text: string): string =>
  text.replace(/\\(?:u[\da-fA-F]{4}|["\\/bfnrt])/g, (escape) => JSON.parse(`"${escape}"`) as string);

function excerpt(field: string, whole: string, start: number, end: number): TextMatch {
  // A slice of a string keeps the whole of it in memory, and a copy does not.
  const part = (from: number, to: number): string =>
    Buffer.from(whole.slice(Math.max(from, 0), to).replace(/\s+/g, ' ').replaceAll(HIDDEN, MASK)).toString();
  return {
    field,
    before: (start > CONTEXT ? '…' : '') + part(start - CONTEXT, start),
    text: part(start, end),
    after: part(end, end + CONTEXT) + (end + CONTEXT < whole.length ? '…' : ''),
  };
}
