import { isDeepStrictEqual } from 'node:util';
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { LargeIntegerError } from '../codecs/large-integers.js';

type Result = StandardSchemaV1.Result<unknown>;
type Validate = (value: unknown) => Result | Promise<Result>;

/**
 * Some clients label JSON as bytes or as text. A Standard Schema does not say what type it wants, so it is given the
 * bytes or the text first, and this tells whether that `result` can stand without a second look.
 */
export function isReadAsLabelled(value: unknown, result: Result): boolean {
  return !result.issues && (typeof value === 'string' || result.value instanceof Uint8Array);
}

/** Validates the body as JSON if the schema turns out to want that. Gives the value that was judged, and the result. */
export async function validateAsJson(
  validate: Validate,
  labelled: unknown,
  result: Result,
  readJson: () => unknown,
): Promise<[value: unknown, result: Result]> {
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

/** The body's JSON object or list, or `undefined` when it holds anything else. */
export function structuredJson(readJson: () => unknown): object | undefined {
  try {
    const json = readJson();
    return typeof json === 'object' && json !== null ? json : undefined;
  } catch (error) {
    if (error instanceof LargeIntegerError && error.path !== '') throw error;
    return undefined;
  }
}

/** Gives the result if the schema accepts `probe`. A transform that throws has not accepted it. */
async function attempt(validate: Validate, probe: unknown): Promise<Result | undefined> {
  try {
    const result = await validate(probe);
    return result.issues ? undefined : result;
  } catch {
    return undefined;
  }
}
