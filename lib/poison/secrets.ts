import { isPlainObject } from '../message/field-table.js';
import type { MessageHeaders } from '../message/message.js';

export const MASK = '[masked]';

const SECRET_WORD =
  'authorization|cookie|token|secret|passw(?:or)?d|passphrase|credential|signature|jwt|session[-_]?id|(?:api|access|private)[-_]?key';
const SECRET_NAME = new RegExp(`${SECRET_WORD}|^(x-)?auth$`, 'i');
/** A member of a JSON object, with its number or with the first character of its string, object or list. */
const JSON_MEMBER = /("([\w.-]{1,64})"\s*:\s*)(?:(-?\d[\d.]*(?:[eE][-+]?\d+)?)|["{[])/g;
/** It matches secret names only, since the value of another may hold one, as in `Server=db;Password=x`. */
const SECRET_PARAMETER = new RegExp(
  String.raw`(?<![\w.-])(?=[\w.-]{1,64}=)([\w.-]*(?:${SECRET_WORD})[\w.-]*|(?:x-)?auth)=[^\s&"'\\]+`,
  'gi',
);
const HTTP_CREDENTIAL = /\b(Bearer|Basic) (?=[a-z]*[A-Z\d._~+/=-])[\w.~+/=-]{12,}/g;
const URL_PASSWORD = /(:\/\/[^\s/:@"]{0,256}:)[^\s/@"]{1,256}@/g;

/** Hides what looks like a secret, and changes nothing else, so that JSON keeps its layout and its digits. */
export function maskText(text: string): string {
  return maskMembers(text)
    .replace(SECRET_PARAMETER, `$1=${MASK}`)
    .replace(HTTP_CREDENTIAL, `$1 ${MASK}`)
    .replace(URL_PASSWORD, `$1${MASK}@`);
}

/** The text may be cut JSON, or an error that quotes some, so it cannot be parsed. */
function maskMembers(text: string): string {
  let shown = '';
  let restAt = 0;
  for (const match of text.matchAll(JSON_MEMBER)) {
    const [, start = '', name = '', number] = match;
    if (match.index < restAt || !SECRET_NAME.test(name)) continue;
    const valueAt = match.index + start.length;
    shown += `${text.slice(restAt, valueAt)}"${MASK}"`;
    restAt = number ? valueAt + number.length : endOfValue(text, valueAt);
  }
  return shown + text.slice(restAt);
}

/** Where the JSON string, object or list that begins at `start` ends. One that was cut ends with the text. */
function endOfValue(text: string, start: number): number {
  let depth = 0;
  let isInString = false;
  for (let at = start; at < text.length; at++) {
    const character = text[at];
    if (character === '\\') at++;
    else if (character === '"') isInString = !isInString;
    else if (isInString) continue;
    else if (character === '{' || character === '[') depth++;
    else if (character === '}' || character === ']') depth--;
    if (depth === 0 && !isInString) return at + 1;
  }
  return text.length;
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
