import { MAX_DELAY_MS } from './clock.js';
import { configError } from './errors.js';
import type { RedactOptions, SecretField } from './logging/redactor.js';
import { fitsShort } from './logging/text.js';

/**
 * Reads one option. A value that does not fit adds a line to `problems` and reads as `undefined`, so that
 * one pass finds them all. No line quotes a value, which may be a secret in the wrong place.
 */
export type OptionParser<T> = (value: unknown, path: string, problems: string[]) => T | undefined;

export function optionParser<T>(expected: string, read: (value: unknown) => T | undefined): OptionParser<T> {
  return (value, path, problems) => {
    const result = read(value);
    if (result === undefined) problems.push(`${path} must be ${expected}`);
    return result;
  };
}

/** Takes a value as it is, if it passes the test. */
export function satisfying<T>(expected: string, test: (value: unknown) => boolean): OptionParser<T> {
  return optionParser(expected, (value) => (test(value) ? (value as T) : undefined));
}

/** Numbers and booleans also come as text, from the environment. */
export function integer(min: number, max: number = Number.MAX_SAFE_INTEGER): OptionParser<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return optionParser(`a whole number ${range}`, (value) => {
    const number = typeof value === 'string' && /^\s*-?\d+\s*$/.test(value) ? Number(value) : value;
    return typeof number === 'number' && Number.isInteger(number) && number >= min && number <= max
      ? number
      : undefined;
  });
}

export const duration = (min: number): OptionParser<number> => integer(min, MAX_DELAY_MS);

const FLAGS = new Map(Object.entries({ true: true, false: false, 1: true, 0: false }));
export const flag: OptionParser<boolean> = optionParser('true or false', (value) => {
  if (typeof value === 'string') return FLAGS.get(value.trim().toLowerCase());
  return typeof value === 'boolean' ? value : undefined;
});

export function flagOr<T>(read: OptionParser<T>): OptionParser<T | boolean> {
  return (value, ...where) => flag(value, '', []) ?? read(value, ...where);
}

const isShortText = (value: unknown): boolean => typeof value === 'string' && fitsShort(value);
const isName = (value: unknown): boolean => value !== '' && isShortText(value);

export const text: OptionParser<string> = satisfying('a string', (value) => typeof value === 'string');
export const shortText: OptionParser<string> = satisfying('a string of at most 255 bytes', isShortText);
export const name: OptionParser<string> = satisfying('a name of 1 to 255 bytes', isName);

export function callable<T>(): OptionParser<T> {
  return satisfying('a function', (value) => typeof value === 'function');
}

export function oneOf<const T extends string>(...choices: readonly T[]): OptionParser<T> {
  return optionParser(`one of ${choices.map((choice) => `'${choice}'`).join(', ')}`, (value) =>
    choices.find((choice) => choice === value),
  );
}

export function listOf<T>(item: OptionParser<T>, minLength: number = 0): OptionParser<T[]> {
  return (value, path, problems) => {
    if (!Array.isArray(value) || value.length < minLength)
      return void problems.push(`${path} must be a list${minLength > 0 ? ' that is not empty' : ''}`);
    const items = Array.from(value, (entry, index) => item(entry, `${path}[${index}]`, problems));
    return items.includes(undefined) ? undefined : (items as T[]);
  };
}

export function mapOf<T>(item: OptionParser<T>): OptionParser<Map<string, T>> {
  return (value, path, problems) => {
    if (!isObject(value)) return void problems.push(`${path} must be an object`);
    const entries = Object.entries(value).map(([key, entry]) => [
      key,
      item(entry, `${path}.${key}`, problems),
    ]);
    return new Map(entries.filter((entry): entry is [string, T] => entry[1] !== undefined));
  };
}

export type Fields<T> = { readonly [K in keyof T]-?: OptionParser<NonNullable<T[K]>> };

/** An object with these keys and no other. `undefined` and `null` (an empty YAML value) count as left out. */
export function fields<T>(known: Fields<T>, ...required: (keyof T & string)[]): OptionParser<T> {
  const parsers = new Map<string, OptionParser<unknown>>(Object.entries(known));
  return (value, path, problems) => {
    // A path that ends with a space, such as `encrypt: `, names the owner of the options and not an option.
    const isTop = path === '' || path.endsWith(' ');
    if (!isObject(value)) return void problems.push(`${isTop ? `${path}options` : path} must be an object`);
    const at = (key: string): string => (isTop ? path + key : `${path}.${key}`);
    const result: Record<string, unknown> = {};
    for (const [key, entry] of Object.entries(value)) {
      const read = parsers.get(key);
      if (!read) problems.push(unknownOption(at(key), key, [...parsers.keys()]));
      const checked = entry === undefined || entry === null ? undefined : read?.(entry, at(key), problems);
      if (checked !== undefined) result[key] = checked;
    }
    for (const key of required)
      if ((value[key] ?? null) === null) problems.push(`${at(key)} is missing; set it`);
    return required.every((key) => key in result) ? (result as T) : undefined;
  };
}

function unknownOption(path: string, key: string, known: readonly string[]): string {
  const stem = key.toLowerCase().replace(/[-_]/g, '');
  const near = known.find((option) => {
    const other = option.toLowerCase();
    return other.startsWith(stem) || stem.startsWith(other);
  });
  return `${path} is not an option; ${near ? `did you mean ${near}?` : `the options are ${known.join(', ')}`}`;
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Reads an argument given at run time, and throws one error with all its problems, by default `CONFIG`. */
export function demand<T>(
  read: OptionParser<T>,
  value: unknown,
  path: string,
  toError: (problems: string[]) => Error = configError,
): T {
  const problems: string[] = [];
  const result = read(value, path, problems);
  if (result === undefined || problems.length > 0) throw toError(problems);
  return result;
}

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

/** Values that are taken as they are, although they are objects. */
type Opaque = Function | Date | Uint8Array | URL | { '~standard': unknown } | { readonly kind: string };

/** Options whose values go to another program unchanged, so text cannot stand in for a number there. */
type PassedOn = 'arguments' | 'pattern' | 'codecs' | 'middleware' | 'correlation';

type WithText<T> = T extends number | boolean | readonly number[]
  ? T | string
  : T extends Opaque
    ? T
    : T extends object
      ? Configurable<T>
      : T;

/**
 * Options as configuration gives them: a number, a boolean or a list of numbers may also be text, such as
 * `process.env.CONCURRENCY`. The text is checked at boot.
 *
 * @example
 * const options: Configurable<RabbitModuleOptions> = { url, consumers: { concurrency: process.env.CONCURRENCY } };
 */
export type Configurable<Options> = {
  [Key in keyof Options]: Key extends PassedOn
    ? Options[Key]
    : Key extends 'tls'
      ? Options[Key] | string
      : WithText<Options[Key]>;
};
