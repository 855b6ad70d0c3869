import { isPlainObject } from '../../message/field-table.js';

type Container = Record<string | number, unknown>;

/** The size of each field type that has a fixed one. The others start with their length. */
const SIZES = new Map(
  Object.entries({ V: 0, t: 1, b: 1, B: 1, s: 2, u: 2, I: 4, i: 4, f: 4, D: 5, d: 8, l: 8, L: 8, T: 8 }),
);
const MAX_DEPTH = 32;
/** In a header frame, the flags follow the frame's own head, the class, the weight and the body's size. */
const FLAGS_AT = 19;

export function hasInexactNumber(value: unknown, depth: number = 0): boolean {
  if (typeof value === 'number') return Math.abs(value) > Number.MAX_SAFE_INTEGER;
  if (typeof value !== 'object' || depth > MAX_DEPTH || !(Array.isArray(value) || isPlainObject(value)))
    return false;
  return Object.values(value).some((item) => hasInexactNumber(item, depth + 1));
}

/**
 * A JavaScript number rounds a 64-bit id or a time in nanoseconds, and a copy would carry the rounded value on.
 * This reads each such header again from its frame, as `{ '!': 'long', value: '<digits>' }`.
 */
export function restoreLongs(frame: Buffer, headers: Container): void {
  let at = FLAGS_AT + 2;
  // The content type and the content encoding come first, where they are present.
  for (const flag of [0x8000, 0x4000]) if (frame.readUInt16BE(FLAGS_AT) & flag) at += 1 + frame.readUInt8(at);
  restoreIn(frame, at, headers, 0);
}

function restoreIn(frame: Buffer, start: number, container: Container, depth: number): void {
  const end = start + 4 + frame.readUInt32BE(start);
  for (let at = start + 4, index = 0; at < end; index++) {
    let key: string | number = index;
    if (!Array.isArray(container)) key = frame.toString('utf8', at + 1, (at += 1 + frame.readUInt8(at)));
    const type = String.fromCharCode(frame.readUInt8(at++));
    const read = Object.hasOwn(container, key) ? container[key] : undefined;
    if ((type === 'l' || type === 'L') && hasInexactNumber(read)) {
      container[key] = { '!': 'long', value: String(frame.readBigInt64BE(at)) };
    } else if (
      depth < MAX_DEPTH &&
      (type === 'A' ? Array.isArray(read) : type === 'F' && isPlainObject(read))
    ) {
      restoreIn(frame, at, read as Container, depth + 1);
    }
    at += SIZES.get(type) ?? 4 + frame.readUInt32BE(at);
  }
}
