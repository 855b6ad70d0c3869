import type { StandardSchemaV1 } from '@standard-schema/spec';

export type Class<T = object> = abstract new (...args: any[]) => T;

/** A class (validated if it has class-validator rules), any Standard Schema, `Buffer` or `String`. */
export type Schema = StandardSchemaV1 | Class<unknown> | BufferConstructor;

/** Without methods, at any depth. */
type DataOf<T> = T extends
  string | number | boolean | Date | Uint8Array | ReadonlyMap<unknown, unknown> | ReadonlySet<unknown>
  ? T
  : T extends readonly unknown[]
    ? { readonly [K in keyof T]: DataOf<T[K]> }
    : T extends object
      ? { [K in keyof T as T[K] extends (...args: any[]) => unknown ? never : K]: DataOf<T[K]> }
      : T;

/** What a handler gets. */
export type OutputOf<S> = S extends StandardSchemaV1
  ? StandardSchemaV1.InferOutput<S>
  : S extends StringConstructor
    ? string
    : S extends BufferConstructor
      ? Buffer
      : S extends Class<infer Instance>
        ? Instance
        : unknown;

/** What a sender gives. For a class, a plain object with its fields will do. */
export type InputOf<S> = S extends StandardSchemaV1
  ? StandardSchemaV1.InferInput<S>
  : S extends StringConstructor | BufferConstructor
    ? OutputOf<S>
    : S extends Class<infer Instance>
      ? DataOf<Instance>
      : unknown;

export function isStandardSchema(value: unknown): value is StandardSchemaV1 {
  return (
    typeof (value as Partial<StandardSchemaV1> | null | undefined)?.['~standard']?.validate === 'function'
  );
}

/** What TypeScript records for interfaces, unions, arrays and other types that describe no payload class. */
const NO_SCHEMA = new Set<unknown>([
  Object,
  Array,
  Function,
  Number,
  Boolean,
  BigInt,
  Symbol,
  Date,
  Map,
  Set,
  Promise,
]);

export function isSchema(value: unknown): value is Schema {
  if (isStandardSchema(value)) return true;
  return typeof value === 'function' && value.prototype !== undefined && !NO_SCHEMA.has(value);
}
