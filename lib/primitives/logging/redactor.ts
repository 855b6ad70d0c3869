import { maskListedSecrets, maskNamedSecrets, namesNextItem } from './named-secrets.js';
import { MASK, maskCardNumbers, maskCredentials } from './secret-values.js';
import { cutToBytes } from './text.js';

/**
 * What is masked in views, in log lines and in the error text of headers and spans. Messages and exports stay exact.
 * Besides secret names, masking finds card numbers by their checksum, Bearer and Basic credentials, JSON web tokens,
 * private keys and passwords in URLs. An id that is shaped like a card number is masked one time in ten.
 */
export interface RedactOptions {
  /**
   * Names to mask besides the built-in ones, which cover credentials and card data. A string matches the words of
   * a name in any letter case, so `iban` covers `IBAN`, `payerIban` and `x-iban`. In configuration, write a
   * pattern as `'/^x-secret/'`.
   *
   * @example ['iban', /^x-secret/]
   */
  fields?: readonly SecretField[];
}

/** An excerpt is masked with this much of what follows it, so that a secret which the cut divides is recognised. */
const LOOK_AHEAD = 1024;

/** Hides secrets, by their names and by their looks, in time that is linear in the length of the text. */
export class Redactor {
  private readonly isSecret: (name: string) => boolean;

  constructor({ fields = [] }: RedactOptions = {}) {
    this.isSecret = secretNames(fields);
  }

  /** Changes nothing but the secrets, so that JSON keeps its layout and its digits. */
  text(text: string): string {
    const named = maskNamedSecrets(maskCredentials(maskCardNumbers(text)), this.isSecret);
    return maskListedSecrets(named, this.isSecret);
  }

  /** The start of the masked text, in at most `maxBytes` of UTF-8. */
  excerpt(text: string, maxBytes: number): string {
    const length = maxBytes + LOOK_AHEAD;
    if (text.length <= length) return cutToBytes(this.text(text), maxBytes);
    // Masks can shorten the text so far that its end shows, and the digits there may be most of a card number.
    return cutToBytes(this.text(text.slice(0, length).replace(/\d[\d\s.+%-]{0,30}$/, '')), maxBytes);
  }

  /** Masks what can be read in bytes that are not text. */
  bytes(bytes: Buffer): Buffer {
    return Buffer.from(this.text(bytes.toString('latin1')), 'latin1');
  }

  /** A copy of plain data, such as a table of headers, with the secrets at any depth masked. */
  data<T>(value: T): T {
    return this.masked(value, this.isSecret) as T;
  }

  /**
   * As `data`, for an object whose keys are this library's own: a field named `state` must not hide our `state`.
   * The values of the `kept` keys stay whole, at any depth.
   */
  texts<T>(value: T, kept: readonly string[] = []): T {
    return this.masked(value, () => false, kept) as T;
  }

  private masked(value: unknown, isSecret: (name: string) => boolean, kept: readonly string[] = []): unknown {
    if (typeof value === 'string') return this.text(value);
    if (typeof value === 'number' || typeof value === 'bigint')
      return maskCardNumbers(String(value)) === MASK ? MASK : value;
    if (Buffer.isBuffer(value)) return this.bytes(value);
    if (Array.isArray(value))
      return value.map((item, at) =>
        namesNextItem(value[at - 1], at - 1, isSecret) ? MASK : this.masked(item, isSecret, kept),
      );
    if (typeof value !== 'object' || value === null || value instanceof Date) return value;
    const entries = Object.entries(value).map(([name, item]) => [
      maskCardNumbers(name),
      kept.includes(name) ? item : isSecret(name) ? MASK : this.masked(item, isSecret, kept),
    ]);
    return Object.fromEntries(entries);
  }
}

/** A name of a field, a header, a parameter or an element, or a pattern for such names. */
export type SecretField = string | RegExp;

/** These parts count anywhere in a name, once its separators are removed. */
const SECRET_PART = new RegExp(
  [
    'authorization|cookie|token|secret|passw(or)?d|passphrase|credential|signature|jwt|sessionid',
    '(api|access|private)key|^x?auth$',
    'creditcard|debitcard|card(number|num$|no$|code$|holder|expir|verification)|^ccnum|primaryaccountnumber',
    'securitycode|verificationvalue|cv[vc]2?$|pinblock|magstripe|track[12]?data|^track[12]$|^exp(iry)?(month|year)$',
  ].join('|'),
);
/** These words count only when they stand alone, since `company` and `shipping` contain them too. */
const SECRET_WORDS = ['pan', 'pin', 'cvv', 'cvc', 'cvn', 'csc', 'pwd'];
/** The end of a longer name is enough to judge it, and bounds the work of a user's pattern. */
const MAX_NAME_LENGTH = 256;

/** Gives ` payer iban ` for `payerIBAN`, `payer_iban` and `Payer-Iban`. */
function wordsOf(name: string): string {
  const spaced = name.replace(
    /(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=\D)(?=\d)|(?<=\d)(?=\D)/g,
    ' ',
  );
  return ` ${spaced} `.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, ' ');
}

/** Makes the test for names whose values are secret: the built-in names, and `fields`. */
function secretNames(fields: readonly SecretField[]): (name: string) => boolean {
  const phrases = [...SECRET_WORDS, ...fields.filter((field) => typeof field === 'string')].map(wordsOf);
  const joinedPhrases = new Set(phrases.map((phrase) => phrase.replaceAll(' ', '')));
  const patterns = fields.filter((field) => typeof field !== 'string');
  return (whole) => {
    const name = whole.slice(-MAX_NAME_LENGTH);
    const words = wordsOf(name);
    const joined = words.replaceAll(' ', '');
    return (
      SECRET_PART.test(joined) ||
      joinedPhrases.has(joined) ||
      phrases.some((phrase) => words.includes(phrase)) ||
      // Unlike `test`, `search` keeps no position in a pattern that has the flag `g`.
      patterns.some((pattern) => name.search(pattern) >= 0 || name.toLowerCase().search(pattern) >= 0)
    );
  };
}

/** Knows the built-in names only, and so gives the same text in every process. */
export const BUILT_IN_REDACTOR: Redactor = new Redactor();
