import { FIXED_BYTES, Tag } from './field-types.js';

// Finds the way through an encoded field table without decoding it. Here a table is its entries, without its length.

const [UPPER_X, HYPHEN] = [0x58, 0x2d];

export function isContainer(tag: number | undefined): boolean {
  return tag === Tag.table || tag === Tag.array;
}

/** Where the value whose tag is at `tagAt` ends. Throws when it has no known type, or ends after `limit`. */
export function valueEnd(bytes: Buffer, tagAt: number, limit: number): number {
  if (tagAt >= limit) throw malformed('a name has no value');
  const tag = bytes[tagAt] as number;
  const fixed = FIXED_BYTES[tag] as number;
  if (fixed < 0 && tag !== Tag.string && tag !== Tag.bytes && !isContainer(tag)) {
    throw malformed(`a value has the unknown type 0x${tag.toString(16)}`);
  }
  let end = tagAt + 1 + (fixed < 0 ? 4 : fixed);
  if (fixed < 0 && end <= limit) end += bytes.readUInt32BE(tagAt + 1);
  if (end > limit) throw malformed('a value is longer than what holds it');
  return end;
}

/** Where the tag is of the entry that starts at `at`. */
export function afterName(bytes: Buffer, at: number): number {
  return at + 1 + (bytes[at] as number);
}

/** Throws unless the bytes are a table, or with `isArray` a list of values, down to the deepest level. */
export function checkLayout(bytes: Buffer, isArray: boolean = false): void {
  // A list of work in place of recursion, since a sender can nest deeper than the stack allows.
  let nested: number[] | undefined;
  let at = 0;
  let end = bytes.length;
  let hasNames = !isArray;
  for (;;) {
    while (at < end) {
      const tagAt = hasNames ? afterName(bytes, at) : at;
      at = valueEnd(bytes, tagAt, end);
      if (isContainer(bytes[tagAt])) (nested ??= []).push(tagAt);
    }
    const next = nested?.pop();
    if (next === undefined) return;
    at = next + 5;
    end = at + bytes.readUInt32BE(next + 1);
    hasNames = bytes[next] === Tag.table;
  }
}

/** Whether the short string whose length is at `at` is this text. Text that is not ASCII never matches. */
export function isShortAscii(bytes: Buffer, at: number, text: string): boolean {
  let left = bytes[at] === text.length ? text.length : -1;
  for (let code: number; left > 0 && (code = text.charCodeAt(left - 1)) < 0x80 && code === bytes[at + left];)
    left--;
  return left === 0;
}

/** Where the tag is of the last entry with this ASCII name, or -1. */
export function findEntry(table: Buffer, name: string): number {
  let found = -1;
  for (let at = 0; at < table.length;) {
    const tagAt = afterName(table, at);
    if (isShortAscii(table, at, name)) found = tagAt;
    at = valueEnd(table, tagAt, table.length);
  }
  return found;
}

/** Whether the name of the entry that starts at `at` begins with `X-`. */
export function hasExtensionName(table: Buffer, at: number): boolean {
  return table[at + 1] === UPPER_X && table[at + 2] === HYPHEN;
}

function malformed(why: string): Error {
  return new Error(`A header table is malformed: ${why}`);
}
