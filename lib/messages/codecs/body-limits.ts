/** Validators and user code walk a payload by recursion, so deeper nesting could overflow the stack. */
export const MAX_DEPTH = 100;

/** Converting digits to a BigInt takes more than linear time, so a message must not choose their number freely. */
export const MAX_DIGITS = 1000;

/** How much one body may hold. A value of three bytes can take sixty in memory, so its size alone bounds too little. */
export interface BodyLimits {
  readonly values: number;
  /** Objects and arrays, which count as values too. */
  readonly containers: number;
  /** In one object. */
  readonly keys: number;
}

export const USUAL_LIMITS: BodyLimits = { values: 2_000_000, containers: 500_000, keys: 250_000 };
const USUAL_MAX_BYTES = 16 * 1024 * 1024;

/** An app that allows larger bodies than usual is allowed more values in proportion. */
export function limitsFor(maxBytes: number): BodyLimits {
  if (maxBytes <= USUAL_MAX_BYTES) return USUAL_LIMITS;
  const scaled = (limit: number): number => Math.floor((limit * maxBytes) / USUAL_MAX_BYTES);
  const { values, containers, keys } = USUAL_LIMITS;
  return { values: scaled(values), containers: scaled(containers), keys: scaled(keys) };
}

/** The clause for a body that has passed one of its limits. */
export function excessOf(limits: BodyLimits, limit: keyof BodyLimits): string {
  const what = { values: 'values', containers: 'objects and arrays', keys: 'keys in one object' }[limit];
  return `has more than ${limits[limit]} ${what}; split it, or raise maxMessageBytes, with which that limit grows`;
}

/** A scale is told, before a heavy body is parsed, how many bytes of heap its payload may take. `weigh` may throw `NOT_YET`. */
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
