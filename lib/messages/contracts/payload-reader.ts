import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { ValidationError } from 'class-validator';
import { UnreadableError } from '../../primitives/errors.js';
import { maskDataKey } from '../../primitives/logging/secret-values.js';
import { errorText } from '../../primitives/logging/text.js';
import { isObject } from '../../primitives/option-parser.js';
import { isThenable } from '../../primitives/waiting.js';
import type { BodyFormat, Codec } from '../codecs/codec.js';
import { brokenRules, hasRules, toInstance } from './class-payloads.js';
import { type Class, isStandardSchema, type Schema } from './contract.js';
import {
  isReadAsLabelled,
  pathOf,
  type SchemaResult,
  type Validate,
  validateAsJson,
  validateWithinBounds,
} from './schema-trials.js';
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
