import { plainToInstance } from 'class-transformer';
import { getMetadataStorage } from 'class-validator';
import { type Class, isSchema } from '../../messages/contracts/schema.js';
import { isObject } from '../../messages/options/option-parser.js';

export type JsonSchema = Record<string, unknown>;
/** Gives the schema that stands for a nested class. */
type Refer = (nested: Class) => JsonSchema;
type Rule = ReturnType<ReturnType<typeof getMetadataStorage>['getTargetValidationMetadatas']>[number];

const string = (format?: string) => (): JsonSchema => ({ type: 'string', format });

/** class-validator's rules, by name, that JSON Schema can state. Any other only makes the real check stricter. */
const RULES: Record<string, (...constraints: any[]) => JsonSchema> = {
  isString: string(),
  isEmail: string('email'),
  isUrl: string(),
  isUuid: string('uuid'),
  isDate: string('date-time'),
  isDateString: string(),
  isIso8601: string(),
  isNumber: () => ({ type: 'number' }),
  isInt: () => ({ type: 'integer' }),
  isBoolean: () => ({ type: 'boolean' }),
  isObject: () => ({ type: 'object' }),
  isArray: () => ({ type: 'array' }),
  isPositive: () => ({ exclusiveMinimum: 0 }),
  isNegative: () => ({ exclusiveMaximum: 0 }),
  min: (minimum: number) => ({ minimum }),
  max: (maximum: number) => ({ maximum }),
  isDivisibleBy: (multipleOf: number) => ({ multipleOf }),
  isNotEmpty: () => ({ not: { enum: ['', null] } }),
  minLength: (minLength: number) => ({ type: 'string', minLength }),
  maxLength: (maxLength: number) => ({ type: 'string', maxLength }),
  isLength: (minLength: number, maxLength?: number) => ({ type: 'string', minLength, maxLength }),
  matches: (pattern: RegExp | string, modifiers?: string) => {
    const { source, flags } = new RegExp(pattern, modifiers);
    return { type: 'string', pattern: /[ims]/.test(flags) ? undefined : source };
  },
  equals: (value: unknown) => ({ const: value }),
  isIn: (values: unknown[]) => ({ enum: [...new Set(values)] }),
  isEnum: (entity: object, values?: unknown[]) => ({ enum: [...new Set(values ?? Object.values(entity))] }),
  arrayNotEmpty: () => ({ type: 'array', minItems: 1 }),
  arrayMinSize: (minItems: number) => ({ type: 'array', minItems }),
  arrayMaxSize: (maxItems: number) => ({ type: 'array', maxItems }),
};

const DECLARED_TYPES = new Map<unknown, JsonSchema>([
  [String, { type: 'string' }],
  [Number, { type: 'number' }],
  [Boolean, { type: 'boolean' }],
  [Array, { type: 'array' }],
  [Date, { type: 'string', format: 'date-time' }],
]);

/** Describes a class by its rules. */
export function classSchema(type: Class, refer: Refer): JsonSchema {
  const rules = getMetadataStorage().getTargetValidationMetadatas(type, '', true, false);
  const properties: Record<string, JsonSchema> = {};
  const required: string[] = [];
  for (const property of new Set(rules.map(({ propertyName }) => propertyName))) {
    const own = rules.filter(({ propertyName }) => propertyName === property);
    properties[property] = propertySchema(type, property, own, refer);
    const canBeLeftOut =
      own.some((rule) => rule.type === 'conditionalValidation') ||
      own.every((rule) => rule.type === 'whitelistValidation' || rule.type === 'nestedValidation') ||
      transformed(type, {})?.[property] !== undefined;
    if (!canBeLeftOut) required.push(property);
  }
  return { title: type.name, type: 'object', properties, ...(required.length > 0 && { required }) };
}

function propertySchema(type: Class, property: string, rules: readonly Rule[], refer: Refer): JsonSchema {
  const declared: unknown = Reflect.getMetadata('design:type', type.prototype as object, property);
  const whole = { ...DECLARED_TYPES.get(declared), ...statedBy(rules, false) };
  const isList = whole.type === 'array' || rules.some(({ each }) => each);
  const nested =
    rules.some((rule) => rule.type === 'nestedValidation') && nestedClass(type, property, declared);
  if (isList) return { ...whole, type: 'array', items: nested ? refer(nested) : statedBy(rules, true) };
  return nested ? refer(nested) : whole;
}

/** class-transformer does not publish what `@Type` said, but shows it in what it makes. */
function nestedClass(type: Class, property: string, declared: unknown): Class | undefined {
  const made = transformed(type, { [property]: declared === Array ? [{}] : {} })?.[property];
  const sample: unknown = Array.isArray(made) ? made[0] : made;
  return [isObject(sample) ? sample.constructor : undefined, declared].find(isSchema) as Class | undefined;
}

function transformed(type: Class, sample: object): Record<string, unknown> | undefined {
  try {
    return plainToInstance(type as new () => Record<string, unknown>, sample);
  } catch {
    return undefined;
  }
}

/** What the rules say of a value or, with `each`, of its items. */
function statedBy(rules: readonly Rule[], each: boolean): JsonSchema {
  const keywords = rules
    .filter((rule) => Boolean(rule.each) === each && Object.hasOwn(RULES, rule.name ?? ''))
    .flatMap(({ name = '', constraints }) => Object.entries(RULES[name]?.(...(constraints ?? [])) ?? {}));
  return Object.fromEntries(keywords.filter(([, value]) => value !== undefined));
}
