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
