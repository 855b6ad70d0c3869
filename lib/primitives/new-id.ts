import { randomFillSync } from 'node:crypto';

const BATCH = 128;
const [UUID_BYTES, UUID_CHARS] = [16, 36];
const HEX = Buffer.from('0123456789abcdef');
/** Where the two digits of each byte stand in the text. */
const PLACES = [0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34];

const random = Buffer.alloc(BATCH * UUID_BYTES);
const text = Buffer.alloc(BATCH * UUID_CHARS, '-');
let used: number = BATCH;

/**
 * A random UUID (version 4) for a message. `randomUUID` gives a tree of twenty joined strings, which takes ten
 * times the memory and has to be flattened before it is written or used as a key.
 */
export function newId(): string {
  if (used === BATCH) refill();
  const start = used++ * UUID_CHARS;
  return text.toString('latin1', start, start + UUID_CHARS);
}

function refill(): void {
  randomFillSync(random);
  for (let id = 0; id < BATCH; id++) {
    for (let index = 0; index < UUID_BYTES; index++) {
      let byte = random[id * UUID_BYTES + index]!;
      if (index === 6) byte = (byte & 0x0f) | 0x40;
      if (index === 8) byte = (byte & 0x3f) | 0x80;
      const at = id * UUID_CHARS + PLACES[index]!;
      text[at] = HEX[byte >> 4]!;
      text[at + 1] = HEX[byte & 0x0f]!;
    }
  }
  used = 0;
}
