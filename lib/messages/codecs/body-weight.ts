/** Is told, before a heavy body is parsed, how many bytes of heap its payload may take. It may throw `NOT_YET`. */
export interface Scale {
  weigh(bytes: number): void;
}

/** The body must not be parsed now. Whoever catches errors of decoding passes this one on. */
export const NOT_YET = new Error('the body waits for its turn');

const CONTAINER_BYTES = 300;
const VALUE_BYTES = 40;
const HEAVY_BYTES = 8 * 1024 * 1024;
/** A shorter body is not worth counting: it holds too few values to be much heavier than that. */
const SHORTEST_HEAVY = 128 * 1024;

/** Estimates from above. A format that is not JSON cannot be counted here, so it is judged by its size. */
export function weighBody(bytes: Buffer, isOpaque: boolean, scale: Scale): void {
  if (bytes.length < SHORTEST_HEAVY) return;
  const weight = isOpaque
    ? bytes.length * VALUE_BYTES
    : bytes.length +
      (count(bytes, 0x7b) + count(bytes, 0x5b)) * CONTAINER_BYTES +
      count(bytes, 0x2c) * VALUE_BYTES;
  if (weight >= HEAVY_BYTES) scale.weigh(weight);
}

function count(bytes: Buffer, byte: number): number {
  let found = 0;
  for (let at = bytes.indexOf(byte); at >= 0; at = bytes.indexOf(byte, at + 1)) found++;
  return found;
}
