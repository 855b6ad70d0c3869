import { isUtf8 } from 'node:buffer';
import { JSON_TYPE, malformed } from './codec.js';

export function charsetOf(contentType: string): string | undefined {
  // The comparison spares most messages the search.
  if (contentType === JSON_TYPE || !contentType.includes(';')) return undefined;
  return /;\s*charset\s*=\s*"?([^";\s]+)/i.exec(contentType)?.[1];
}

export function isCharset(label: string): boolean {
  try {
    return new TextDecoder(label).encoding !== '';
  } catch {
    return false;
  }
}

/** A byte-order mark comes before the stated charset. Bytes that do not fit are never replaced. */
export function decodeText(bytes: Buffer, charset?: string): string {
  const marked = bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf;
  const label = marked ? undefined : (utf16Order(bytes) ?? charset);
  if (label === undefined || !isCharset(label)) {
    const text = marked ? bytes.toString('utf8', 3) : bytes.toString();
    // Bad bytes read as U+FFFD, so only a text that has one needs the second pass.
    if (!text.includes('\uFFFD') || isUtf8(bytes)) return text;
    const hint = label === undefined ? '' : `, and the charset "${label}" is unknown`;
    throw malformed(`the body is not valid UTF-8${hint}`);
  }
  try {
    return new TextDecoder(label, { fatal: true }).decode(bytes);
  } catch {
    throw malformed(`the body is not valid ${label}`);
  }
}

function utf16Order(bytes: Buffer): string | undefined {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  return bytes[0] === 0xfe && bytes[1] === 0xff ? 'utf-16be' : undefined;
}
