// The secrets that can be recognised without a name. Every pattern here takes linear time.

/** What stands in place of a secret. */
export const MASK = '[masked]';

const HTTP_CREDENTIAL = /\b(Bearer|Basic) (?=[a-z]*[A-Z\d._~+/=-])[\w.~+/=-]{12}[\w.~+/=-]*/g;
const URL_PASSWORD = /(:\/\/[^\s/:@"]{0,256}:)[^\s/"]{1,256}@/g;
const PAYMENT_KEY = /\b[rs]k_(?:live|test)_\w{10}\w*/g;
const WEB_TOKEN = /(?<![\w-])eyJ[\w-]+\.eyJ[\w-]+\.[\w-]*/g;
const PRIVATE_KEY = /(-----BEGIN [A-Z ]{0,20}PRIVATE KEY-----)[^-"']+/g;

/** A hash and a fraction hold no card number, but the digits of an escape in a URL may precede one. */
const CARD_START = String.raw`(?:(?<=%(?:2[02c]|3[ad]))|(?<!\d|\d\.|(?<!\\u00)[\da-f][a-f]))[2-68]\d{3}`;
const GAP = String.raw`([ .+\u00a0\u202f-]|%20)`;
/** Digits in a row, or in the groups that are printed on cards. */
const CARD_SHAPE = new RegExp(
  String.raw`${CARD_START}(?:\d{9,15}|${GAP}\d{4}\1\d{4}\1\d{4}(\1\d{3})?|${GAP}\d{6}\3\d{4,5})(?![\da-f])`,
  'g',
);
/** The prefixes and lengths that card networks issue. One in ten of all other numbers passes the checksum too. */
const ISSUED =
  /^(4\d{12}(\d{3}){0,2}|(2[2-7]|5[1-5]|8[12])\d{14}|3[47]\d{13}|3[0689]\d{12}(\d\d)?|(35|5[06-8]|6\d)\d{14,17})$/;
const JSON_NUMBER_BEFORE = /(\\*")\s*:\s*$/;

export function maskCredentials(text: string): string {
  return text
    .replace(HTTP_CREDENTIAL, `$1 ${MASK}`)
    .replace(URL_PASSWORD, `$1${MASK}@`)
    .replace(WEB_TOKEN, MASK)
    .replace(PAYMENT_KEY, MASK)
    .replace(PRIVATE_KEY, `$1${MASK}`);
}

export function maskCardNumbers(text: string): string {
  let shown = '';
  let restAt = 0;
  const shapes = new RegExp(CARD_SHAPE);
  for (let match; (match = shapes.exec(text));) {
    const { 0: whole, 2: lastGroup = '', index } = match;
    // Three digits after sixteen may be a security code.
    if (!isCardNumber(whole) && !isCardNumber(whole.slice(0, whole.length - lastGroup.length))) {
      shapes.lastIndex = index + 1;
      continue;
    }
    const quote = JSON_NUMBER_BEFORE.exec(text.slice(Math.max(index - 16, 0), index))?.[1] ?? '';
    shown += text.slice(restAt, index) + quote + MASK + quote;
    restAt = shapes.lastIndex;
  }
  return shown + text.slice(restAt);
}

function isCardNumber(text: string): boolean {
  const digits = text.replace(/%20|\D/g, '');
  if (!ISSUED.test(digits)) return false;
  // This is the Luhn checksum.
  let sum = 0;
  for (let place = 0; place < digits.length; place++) {
    const value = Number(digits[digits.length - 1 - place]) * (1 + (place % 2));
    sum += value > 9 ? value - 9 : value;
  }
  return sum % 10 === 0;
}

/** A key that a schema could have named, or an index. */
const FIELD_NAME = /^(?=.{1,48}$)[\p{L}_$@][\p{L}_$-]*(\d{1,3}[\p{L}_$-]*)?$|^\d{1,6}$/u;

/** Hides a key of a payload that is data itself, as the e-mail addresses or account numbers that key a record are. */
export function maskDataKey(key: PropertyKey): string {
  return FIELD_NAME.test(String(key)) ? String(key) : MASK;
}
