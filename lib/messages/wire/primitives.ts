// Each function writes at `at` and returns where the next value goes. Past the buffer's end nothing is written and
// the position still moves on, so a caller that finds it beyond the end knows how much room it needs.

/** For ASCII text up to this length, a loop is faster than the call into Node's encoder. */
const MAX_LOOPED_CHARS = 40;

export function writeUint16(out: Buffer, at: number, value: number): number {
  out[at] = value >>> 8;
  out[at + 1] = value;
  return at + 2;
}

export function writeUint32(out: Buffer, at: number, value: number): number {
  out[at] = value >>> 24;
  out[at + 1] = value >>> 16;
  out[at + 2] = value >>> 8;
  out[at + 3] = value;
  return at + 4;
}

/** A negative value is written in two's complement. 2^64, to which the largest values round, is written as the largest. */
export function writeInt64(out: Buffer, at: number, value: number): number {
  if (value >= 2 ** 64) return writeUint32(out, writeUint32(out, at, -1), -1);
  const high = Math.floor(value / 2 ** 32);
  return writeUint32(out, writeUint32(out, at, high), value - high * 2 ** 32);
}

export function writeBytes(out: Buffer, at: number, bytes: Buffer): number {
  if (at + bytes.length <= out.length) out.set(bytes, at);
  return at + bytes.length;
}

export function writeText(out: Buffer, at: number, text: string): number {
  const { length } = text;
  if (length <= MAX_LOOPED_CHARS) {
    let done = 0;
    for (let code: number; done < length && (code = text.charCodeAt(done)) < 0x80;) out[at + done++] = code;
    if (done === length) return at + length;
  }
  if (at + 3 * length <= out.length) return at + out.write(text, at);
  const end = at + Buffer.byteLength(text);
  if (end <= out.length) out.write(text, at);
  return end;
}

/** Text or bytes, after one byte that gives the length. */
export function writeShortString(out: Buffer, at: number, value: string | Buffer): number {
  const end = typeof value === 'string' ? writeText(out, at + 1, value) : writeBytes(out, at + 1, value);
  if (end - at > 256) throw new RangeError('A name or property is longer than 255 bytes');
  out[at] = end - at - 1;
  return end;
}

/** Fills the four bytes at `lengthAt` with the size of what follows them, up to `end`. */
export function closeLength(out: Buffer, lengthAt: number, end: number): number {
  writeUint32(out, lengthAt, end - lengthAt - 4);
  return end;
}
