import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { MAX_DEPTH } from '../codecs/body-limits.js';
import { LargeIntegerError } from '../codecs/json-text.js';

export type SchemaResult = StandardSchemaV1.Result<unknown>;
export type Validate = (value: unknown) => SchemaResult | Promise<SchemaResult>;

/**
 * Some clients label JSON as bytes or as text. A Standard Schema does not say what type it wants, so it is given the
 * bytes or the text first, and this tells whether that `result` can stand without a second look.
 */
export function isReadAsLabelled(value: unknown, result: SchemaResult): boolean {
  return !result.issues && (typeof value === 'string' || result.value instanceof Uint8Array);
}

/** Validates the body as JSON if the schema turns out to want that. Gives the value that was judged, and the result. */
export async function validateAsJson(
  validate: Validate,
  labelled: unknown,
  result: SchemaResult,
  readJson: () => unknown,
): Promise<[value: unknown, result: SchemaResult]> {
  // A Buffer is an object too, so a schema whose fields are all optional accepts one and drops its contents.
  const ofEmptyObject = result.issues ? undefined : await attempt(validate, {});
  const mayHaveDroppedBytes = ofEmptyObject !== undefined && (await attempt(validate, 'text')) === undefined;
  if (!result.issues && !mayHaveDroppedBytes) return [labelled, result];
  let json: unknown;
  try {
    json = readJson();
  } catch (error) {
    if (error instanceof LargeIntegerError) throw error;
    if (mayHaveDroppedBytes && isDeepStrictEqual(result, ofEmptyObject)) throw error;
    return [labelled, result];
  }
  const isStructured = typeof json === 'object' && json !== null;
  return isStructured || mayHaveDroppedBytes ? [json, await validate(json)] : [labelled, result];
}

/** Gives the result if the schema accepts `probe`. A transform that throws has not accepted it. */
async function attempt(validate: Validate, probe: unknown): Promise<SchemaResult | undefined> {
  try {
    const result = await validate(probe);
    return result.issues ? undefined : result;
  } catch {
    return undefined;
  }
}

// A validator builds an issue for each flaw before it returns, so a few kilobytes of gzip that hold half a million empty
// objects would fill the heap. A large payload is therefore tried on a sample first.

/** The sample holds about one in this many of the payload's values. */
const SAMPLE_RATE = 100;
/** A rule that relates items to each other may fail on each item of a sample, and a body has fewer objects than this. */
const MAX_ISSUES = 510_000;

/** A payload with no more values than this is validated at once. */
const SMALL_PAYLOAD = 10_000;
/** A part with no more values than this is taken whole or not at all. */
const SMALL_PART = 1000;
/** An object with more keys is taken for a map, whose entries can be left out. */
const MAX_FIELDS = 100;

/** Validates a payload, unless its sample shows more issues than memory should hold. The result then names one of them. */
export function validateWithinBounds(
  schema: StandardSchemaV1.Props,
  payload: unknown,
): SchemaResult | Promise<SchemaResult> {
  const sample = valuesLeft(payload, SMALL_PAYLOAD) < 0 ? sampleOf(payload) : undefined;
  return sample === undefined ? schema.validate(payload) : validateAfter(sample, schema, payload);
}

async function validateAfter(
  sample: unknown,
  schema: StandardSchemaV1.Props,
  payload: unknown,
): Promise<SchemaResult> {
  let issues: readonly StandardSchemaV1.Issue[] = [];
  try {
    issues = (await schema.validate(sample)).issues ?? [];
  } catch {
    // A transform may need an item that the sample lacks.
  }
  const estimate = issues.length * SAMPLE_RATE;
  if (estimate <= MAX_ISSUES) return schema.validate(payload);
  // The sample's indexes are not the payload's. The issue's own text is left out, since it may quote a value.

  const where = pathOf(issues[0]!)
    .map((key) => (typeof key === 'number' ? '*' : String(key)))
    .join('.');
  return { issues: [{ message: `it has about ${estimate} issues, for example at "${where}"` }] };
}

/** A copy of a large payload with most items of its long lists left out. */
function sampleOf(payload: unknown): unknown {
  // Where the sample starts is a secret, or a sender could put its only valid items where the sample falls.
  let seen = randomBytes(2).readUInt16BE() % SAMPLE_RATE;
  const isLarge = (value: unknown): boolean => valuesLeft(value, SMALL_PART) < 0;
  const isTaken = (value: unknown): boolean => isLarge(value) || seen++ % SAMPLE_RATE === 0;
  const thinned = (value: unknown): unknown => {
    // Cloned, since a transform may change what it is given.
    if (!isLarge(value)) return structuredClone(value);
    if (Array.isArray(value)) return value.filter(isTaken).map(thinned);
    const entries = Object.entries(value as object);
    const taken = entries.length > MAX_FIELDS ? entries.filter(([, item]) => isTaken(item)) : entries;
    return Object.fromEntries(taken.map(([key, item]) => [key, thinned(item)]));
  };
  try {
    return thinned(payload);
  } catch {
    // A codec or an upcast gave something that is not plain data.
    return undefined;
  }
}

/** Counts a value and those inside it off `budget`, and stops once that is negative. */
function valuesLeft(value: unknown, budget: number, depth: number = 0): number {
  let left = budget - 1;
  if (typeof value !== 'object' || value === null || depth > MAX_DEPTH) return left;
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length && left >= 0; index++)
      left = valuesLeft(value[index], left, depth + 1);
  } else if (Object.getPrototypeOf(value) === Object.prototype) {
    for (const key in value)
      if ((left = valuesLeft((value as Record<string, unknown>)[key], left, depth + 1)) < 0) break;
  }
  return left;
}

export function pathOf({ path = [] }: StandardSchemaV1.Issue): PropertyKey[] {
  return path.map((part) => (typeof part === 'object' ? part.key : part));
}
