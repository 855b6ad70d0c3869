import type { RedactOptions } from '../../primitives/logging/redactor.js';
import type { SecretField } from '../../primitives/logging/secret-names.js';
import { fields, listOf, type OptionParser, optionParser } from './option-parser.js';

const WRITTEN_PATTERN = /^\/(.+)\/([a-z]*)$/s;
/** One entry of a list in text. A pattern may hold commas. */
const LIST_ENTRY = /\/(?:\\.|[^\\/])+\/[a-z]*(?=\s*(?:,|$))|[^,\s][^,]*/g;

const secretField: OptionParser<SecretField> = optionParser(
  'a name, or a pattern like /^x-secret/',
  (value) => {
    if (value instanceof RegExp) return value;
    if (typeof value !== 'string') return undefined;
    const [, source, flags] = WRITTEN_PATTERN.exec(value.trim()) ?? [];
    if (source === undefined) return /^[^/]*[\p{L}\p{N}][^/]*$/u.test(value) ? value : undefined;
    try {
      return new RegExp(source, flags);
    } catch {
      return undefined;
    }
  },
);

/** A list, or one text with commas between the entries, as an environment variable gives it. */
export const secretFields: OptionParser<SecretField[]> = (value, ...where) =>
  listOf(secretField)(typeof value === 'string' ? (value.match(LIST_ENTRY) ?? []) : value, ...where);

export const redactParser: OptionParser<RedactOptions> = fields<RedactOptions>({ fields: secretFields });
