/** A name of a field, a header, a parameter or an element, or a pattern for such names. */
export type SecretField = string | RegExp;

/** These count anywhere in a name, once its separators are removed. */
const SECRET_PART = new RegExp(
  [
    'authorization|cookie|token|secret|passw(or)?d|passphrase|credential|signature|jwt|sessionid',
    '(api|access|private)key|^x?auth$',
    'creditcard|debitcard|card(number|num$|no$|code$|holder|expir|verification)|^ccnum|primaryaccountnumber',
    'securitycode|verificationvalue|cv[vc]2?$|pinblock|magstripe|track[12]?data|^track[12]$|^exp(iry)?(month|year)$',
  ].join('|'),
);
/** These count only as words of their own, since `company` and `shipping` contain them too. */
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
export function secretNames(fields: readonly SecretField[]): (name: string) => boolean {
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
