import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { ValidationError } from 'class-validator';
import { isThenable } from '../../primitives/async.js';
import { errorText, UnreadableError } from '../../primitives/errors.js';
import { maskDataKey } from '../../primitives/logging/secret-values.js';
import { isObject } from '../../primitives/option-parser.js';
import { MAX_DEPTH } from '../codecs/body-limits.js';
import type { BodyFormat, Codec } from '../codecs/codec.js';
import { LargeIntegerError } from '../codecs/json-text.js';
import { brokenRules, hasRules, toInstance } from './class-payloads.js';
import { type Class, isStandardSchema, type Schema } from './contract.js';
import type { VersionOptions } from './versions.js';

/** How one schema reads a decoded body. */
export interface PayloadReader {
  /** For the boot log. */
  readonly description: string;
  /** What it was made from, for describing the app. */
  readonly schema?: Schema;
  /** Set when a handler's contract has a version. */
  readonly versions?: VersionOptions & { readonly version: number };
  readonly form?: BodyFormat['form'];
  /** The schema's own codecs, as a Protobuf schema has. */
  readonly codecs?: readonly Codec[];
  /**
   * Gives the payload or a promise of it, and fails only with an `UnreadableError`. Without it, any value is accepted.
   * `readJson` is given for a body that is labelled as bytes or text, and parses that body as JSON.
   */
  readonly check?: (value: unknown, redact: boolean, readJson?: () => unknown) => unknown;
}

interface Issue {
  readonly path: readonly PropertyKey[];
  readonly message: string;
}

const MAX_ISSUES = 5;
/** A strict schema quotes the keys that it does not know. */
const UNKNOWN_KEYS = /^unrecognized key/i;
const UNVALIDATED: PayloadReader = { description: 'unvalidated' };
const readers = new WeakMap<Schema, PayloadReader>();

export function readerFor(schema: Schema | undefined): PayloadReader {
  if (schema === undefined) return UNVALIDATED;
  let reader = readers.get(schema);
  if (!reader) readers.set(schema, (reader = { ...build(schema), schema }));
  return reader;
}

function build(schema: Schema): PayloadReader {
  if (isStandardSchema(schema)) return standardReader(schema);
  if (schema === Buffer || (schema as unknown) === Uint8Array) return { description: 'bytes', form: 'bytes' };
  if (schema !== String) return classReader(schema as Class);
  const check = (value: unknown): unknown => {
    if (typeof value === 'string') return value;
    throw new UnreadableError('invalid', 'the payload must be a string');
  };
  return { description: 'text', form: 'text', check };
}

function standardReader(schema: StandardSchemaV1): PayloadReader {
  const standard = schema['~standard'];
  const { codecs } = schema as { codecs?: Codec[] };
  // A schema with codecs of its own is given only what they have built.
  const validate: Validate = (value) =>
    codecs ? standard.validate(value) : validateWithinBounds(standard, value);
  return {
    description: `validated by ${standard.vendor}`,
    codecs,
    check: guarded((given, redact, readJson) => {
      const conclude = (value: unknown, result: SchemaResult): unknown => {
        if (!result.issues) return result.value;
        const first = result.issues.slice(0, MAX_ISSUES + 1);
        const issues = first.map((issue) => ({ path: pathOf(issue), message: issue.message }));
        throw invalid(issues, value, redact);
      };
      const review = (result: SchemaResult): unknown =>
        !readJson || isReadAsLabelled(given, result)
          ? conclude(given, result)
          : validateAsJson(validate, given, result, readJson).then((judged) => conclude(...judged));
      const result = validate(given);
      return isThenable(result) ? Promise.resolve(result).then(review) : review(result);
    }),
  };
}

function classReader(type: Class): PayloadReader {
  const isValidated = hasRules(type);
  return {
    description: isValidated ? `validated as ${type.name}` : `${type.name}, unvalidated`,
    form: 'object',
    check: guarded((value, redact) => {
      if (!isObject(value) || Buffer.isBuffer(value)) {
        throw new UnreadableError('invalid', `the payload must be an object, to be a ${type.name}`);
      }
      const instance = toInstance(type, value);
      if (!isValidated) return instance;
      return brokenRules(instance).then((errors) => {
        if (errors.length === 0) return instance;
        throw invalid(flatten(errors, []), value, redact);
      });
    }),
  };
}

type Check = NonNullable<PayloadReader['check']>;

/** A transform or a rule that throws is taken to have refused the payload. */
function guarded(check: Check): Check {
  return (value, redact, readJson) => {
    const refuse = (error: unknown): never => {
      throw error instanceof UnreadableError
        ? error
        : invalid([{ path: [], message: errorText(error) }], value, redact);
    };
    try {
      const result = check(value, redact, readJson);
      return result instanceof Promise ? result.catch(refuse) : result;
    } catch (error) {
      return refuse(error);
    }
  };
}

function flatten(errors: readonly ValidationError[], parent: readonly string[]): Issue[] {
  return errors.slice(0, MAX_ISSUES + 1).flatMap(({ property, constraints = {}, children = [] }) => {
    const path = [...parent, property];
    return [...Object.values(constraints).map((message) => ({ path, message })), ...flatten(children, path)];
  });
}

function invalid(issues: readonly Issue[], payload: unknown, redact: boolean): UnreadableError {
  const lines = issues.slice(0, MAX_ISSUES).map((issue) => {
    const message = redact ? withoutValue(issue, payload) : issue.message;
    return issue.path.length === 0
      ? message
      : `${issue.path.map(redact ? maskDataKey : String).join('.')}: ${message}`;
  });
  if (issues.length > MAX_ISSUES) lines.push('and more');
  return new UnreadableError('invalid', `the payload is invalid: ${lines.join('; ')}`);
}

/** Some validators quote the value that they refused, whole or cut short. */
function withoutValue({ path, message }: Issue, payload: unknown): string {
  const value = path.reduce<unknown>(
    (parent, key) => (parent as Record<PropertyKey, unknown> | null)?.[key],
    payload,
  );
  const shown = typeof value === 'string' || typeof value === 'number' ? String(value) : '';
  const bare = shown.length < 4 ? message : message.replaceAll(shown, '[redacted]');
  if (UNKNOWN_KEYS.test(bare))
    return bare.replace(/"([^"]*)"|'([^']*)'/g, (_, a, b) => `"${maskDataKey(a ?? b)}"`);
  return bare.replace(/\b(received|was|got):? ["{[].*/is, '$1 [redacted]');
}

type SchemaResult = StandardSchemaV1.Result<unknown>;
export type Validate = (value: unknown) => SchemaResult | Promise<SchemaResult>;

/**
 * Some clients label JSON as bytes or as text. A Standard Schema does not say what type it wants, so it is given the
 * bytes or the text first, and this tells whether that `result` can stand without a second look.
 */
function isReadAsLabelled(value: unknown, result: SchemaResult): boolean {
  return !result.issues && (typeof value === 'string' || result.value instanceof Uint8Array);
}

/** Validates the body as JSON if the schema turns out to want that. Gives the value that was judged, and the result. */
async function validateAsJson(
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
const MAX_ESTIMATED_ISSUES = 510_000;

/** A payload with no more values than this is validated at once. */
const SMALL_PAYLOAD = 10_000;
/** A part with no more values than this is taken whole or not at all. */
const SMALL_PART = 1000;
/** An object with more keys is taken for a map, whose entries can be left out. */
const MAX_FIELDS = 100;

/** Validates a payload, unless its sample shows more issues than memory should hold. The result then names one of them. */
function validateWithinBounds(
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
  if (estimate <= MAX_ESTIMATED_ISSUES) return schema.validate(payload);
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
