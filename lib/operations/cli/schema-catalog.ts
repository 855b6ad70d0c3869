import type { StandardJSONSchemaV1 } from '@standard-schema/spec';
import { type Class, isStandardSchema, type Schema } from '../../messages/contracts/schema.js';
import { isObject } from '../../messages/options/option-parser.js';
import { errorText } from '../../primitives/logging/text.js';
import { classSchema, type JsonSchema } from './class-schema.js';

const PREFIX = '#/components/schemas/';

/** A key for an AsyncAPI map that is not `taken` yet. */
export function freeKey(name: string, taken: object): string {
  const stem =
    name
      .replaceAll('*', 'any')
      .replaceAll('#', 'all')
      .replace(/[^\w.-]+/g, '_') || '_';
  let key = stem;
  for (let number = 2; key in taken; number++) key = `${stem}_${number}`;
  return key;
}

/** The payload schemas of an AsyncAPI document, each described once. */
export class SchemaCatalog {
  readonly schemas: Record<string, JsonSchema> = {};
  private readonly keys = new Map<Schema, string>();

  constructor(private readonly warn: (line: string) => void) {}

  /** What a message's `payload` says. A schema that has no name of its own takes `name`. */
  refer(schema: Schema, name: string): JsonSchema {
    if (schema === String) return { type: 'string' };
    if (schema === Buffer || (schema as unknown) === Uint8Array) return { type: 'string', format: 'binary' };
    let key = this.keys.get(schema);
    if (key === undefined) {
      key = freeKey(isStandardSchema(schema) ? name : schema.name, this.schemas);
      // Entered first, since a class may hold its own kind.
      this.keys.set(schema, key);
      this.schemas[key] = {};
      this.schemas[key] = isStandardSchema(schema)
        ? this.standard(schema['~standard'], key)
        : classSchema(schema as Class, (nested) => this.refer(nested, nested.name));
    }
    return { $ref: PREFIX + key };
  }

  /** The input side, since that is what is on the wire. */
  private standard({ vendor, jsonSchema }: Partial<StandardJSONSchemaV1.Props>, key: string): JsonSchema {
    try {
      if (!jsonSchema) throw new Error(`${vendor} offers no Standard JSON Schema for it`);
      // Without that option, zod gives up the whole schema over one date or transform.
      const libraryOptions = vendor === 'zod' ? { unrepresentable: 'any' } : undefined;
      const { $schema: _, ...schema } = jsonSchema.input({ target: 'draft-07', libraryOptions });
      return rebased(schema, PREFIX + key) as JsonSchema;
    } catch (error) {
      this.warn(`The payload of ${key} is not described: ${errorText(error)}`);
      return { description: `Validated by ${vendor}.` };
    }
  }
}

/** A schema refers to its own parts from its own root, which is now deep in the document. */
function rebased(value: unknown, root: string): unknown {
  if (Array.isArray(value)) return value.map((item) => rebased(item, root));
  if (!isObject(value)) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => [
      key,
      key === '$ref' && typeof item === 'string' ? item.replace(/^#/, root) : rebased(item, root),
    ]),
  );
}
