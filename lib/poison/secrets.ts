import { isPlainObject } from '../message/field-table.js';
import type { MessageHeaders } from '../message/message.js';

export const MASK = '[masked]';

const SECRET_WORD =
  'authorization|cookie|token|secret|passw(?:or)?d|passphrase|credential|signature|jwt|session[-_]?id|(?:api|access|private)[-_]?key';
const SECRET_NAME = new RegExp(`${SECRET_WORD}|^(x-)?auth$`, 'i');
/** A member of a JSON object. The value's closing quote is optional, since the text may have been cut. */
const JSON_MEMBER = /("([\w.-]{1,64})"\s*:\s*)("(?:[^"\\]|\\.){0,8192}"?|-?\d[\d.]*)/g;
/** It matches secret names only, since the value of another may hold one, as in `Server=db;Password=x`. */
const SECRET_PARAMETER = new RegExp(
  String.raw`(?<![\w.-])(?=[\w.-]{1,64}=)([\w.-]*(?:${SECRET_WORD})[\w.-]*|(?:x-)?auth)=[^\s&"'\\]+`,
  'gi',
);
const HTTP_CREDENTIAL = /\b(Bearer|Basic) (?=[a-z]*[A-Z\d._~+/=-])[\w.~+/=-]{12,}/g;
const URL_PASSWORD = /(:\/\/[^\s/:@"]{0,256}:)[^\s/@"]{1,256}@/g;

/** Hides what looks like a secret, and changes nothing else, so that JSON keeps its layout and its digits. */
export function maskText(text: string): string {
  return text
    .replace(JSON_MEMBER, (all, start: string, name: string) =>
      SECRET_NAME.test(name) ? `${start}"${MASK}"` : all,
    )
    .replace(SECRET_PARAMETER, `$1=${MASK}`)
    .replace(HTTP_CREDENTIAL, `$1 ${MASK}`)
    .replace(URL_PASSWORD, `$1${MASK}@`);
}

/** Hides the values, at any depth, whose names or looks say that they are secret. */
export function maskHeaders(headers: MessageHeaders): MessageHeaders {
  const mask = (value: unknown): unknown => {
    if (typeof value === 'string') return maskText(value);
    if (Array.isArray(value)) return value.map(mask);
    return isPlainObject(value) ? maskHeaders(value) : value;
  };
  return Object.fromEntries(
    Object.entries(headers).map(([name, value]) => [name, SECRET_NAME.test(name) ? MASK : mask(value)]),
  );
}
