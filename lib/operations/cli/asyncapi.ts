import type { StandardJSONSchemaV1 } from '@standard-schema/spec';
import { plainToInstance } from 'class-transformer';
import { getMetadataStorage } from 'class-validator';
import { exchangeKey, queueKey } from '../../broker/topology/declaration.js';
import type { Handler } from '../../consuming/handlers/handler.js';
import { BYTES_TYPE, JSON_TYPE, TEXT_TYPE } from '../../messages/codecs/codec.js';
import { type Class, isSchema, isStandardSchema, type Schema } from '../../messages/contracts/contract.js';
import { errorText } from '../../primitives/errors.js';
import { isObject } from '../../primitives/option-parser.js';
import { type AppTopology, queueLabel } from './topology-views.js';

type Body = Pick<Handler, 'reader' | 'format'>;

interface AsyncApiChannel {
  readonly address: string | null;
  readonly description?: string;
  readonly bindings?: { amqp: object };
}

const REPLY_CHANNEL: AsyncApiChannel = {
  address: null,
  description: "The address in the request's replyTo property.",
};
const EXCHANGE_TYPES = ['topic', 'direct', 'fanout', 'headers'];

/** An AsyncAPI 3 document with a `receive` operation for each way by which messages reach a handler. */
export function asyncApi(app: AppTopology, version: string, warn: (line: string) => void): object {
  const catalog = new SchemaCatalog(warn);
  const channels: Record<string, AsyncApiChannel & { messages: Record<string, Message> }> = {};
  const operations: Record<string, object> = {};
  const channelKeys = new Map<string, string>();

  const carry = (identity: string, name: string, channel: AsyncApiChannel, message: Message): object => {
    const key = channelKeys.get(identity) ?? freeKey(name, channels);
    channelKeys.set(identity, key);
    const { messages } = (channels[key] ??= { ...channel, messages: {} });
    const messageKey = freeKey(message.name, messages);
    messages[messageKey] = message;
    return {
      channel: { $ref: `#/channels/${key}` },
      messages: [{ $ref: `#/channels/${key}/messages/${messageKey}` }],
    };
  };

  for (const handler of app.queues.flatMap(({ handlers }) => handlers)) {
    const queue = queueLabel(app, handler.queue.spec.name);
    const replyName = `${handler.name}.reply`;
    const answer = handler.reply && messageOf(replyName, handler.reply, catalog, JSON_TYPE);
    const reply = answer && carry(`reply ${handler.name}`, replyName, REPLY_CHANNEL, answer);
    const receive = (way: object): void => {
      const summary = `${handler.label} takes these from queue ${queue}.`;
      operations[freeKey(handler.name, operations)] = { action: 'receive', summary, ...way, reply };
    };
    const incoming = (name: string, body: Body): Message =>
      enveloped(messageOf(name, body, catalog), handler);

    if (handler.bindings.length === 0)
      receive(carry(queueKey(queue), queue, queueChannel(app, handler), incoming(handler.name, handler)));
    for (const { exchange, routingKeys = [''] } of handler.bindings) {
      for (const key of routingKeys) {
        const body = handler.readerFor?.(exchange, key) ?? handler;
        const message = incoming(handler.kind === 'event' ? key : handler.name, body);
        const name = key === '' ? exchange : `${exchange}.${key}`;
        receive(carry(JSON.stringify([exchange, key]), name, exchangeChannel(app, exchange, key), message));
      }
    }
  }
  return {
    asyncapi: '3.0.0',
    info: { title: app.serviceName ?? 'app', version },
    defaultContentType: JSON_TYPE,
    channels,
    operations,
    components: { schemas: catalog.schemas },
  };
}

interface Message {
  readonly name: string;
  readonly contentType: string;
  readonly payload: JsonSchema | undefined;
}

function messageOf(name: string, body: Body, catalog: SchemaCatalog, textType: string = TEXT_TYPE): Message {
  const { contentType, codecs, form } = body.format;
  const byForm = form === 'bytes' ? BYTES_TYPE : form === 'text' ? textType : JSON_TYPE;
  return {
    name,
    contentType: contentType ?? codecs?.[0]?.contentTypes[0] ?? byForm,
    payload: body.reader.schema && catalog.refer(body.reader.schema, name),
  };
}

/** `@nestjs/microservices` wraps its payloads. */
function enveloped(message: Message, { pattern }: Handler): Message {
  if (pattern === undefined) return message;
  const { name, payload: data = {} } = message;
  const properties = { pattern: { description: pattern }, data, id: { type: 'string' } };
  return { name, contentType: JSON_TYPE, payload: { type: 'object', properties, required: ['pattern'] } };
}

function queueChannel(app: AppTopology, handler: Handler): AsyncApiChannel {
  const found = app.declarations.find(({ key }) => key === handler.queue.key);
  const { name, durable, exclusive, autoDelete } = (found?.kind === 'queue' ? found : handler.queue).spec;
  return amqpChannel(name, { is: 'queue', queue: { name, durable, exclusive, autoDelete } });
}

function exchangeChannel(app: AppTopology, name: string, key: string): AsyncApiChannel {
  const found = app.declarations.find((item) => item.key === exchangeKey(name));
  const spec = found?.kind === 'exchange' && app.lifeOf(found) !== 'elsewhere' ? found.spec : undefined;
  const type = EXCHANGE_TYPES.find((known) => known === spec?.type);
  const exchange = { name, type, durable: spec?.durable, autoDelete: spec?.autoDelete };
  return amqpChannel(key, { is: 'routingKey', exchange });
}

/** In an address, AsyncAPI takes braces for a parameter and refuses `#` and `?`, so such a name is only described. */
function amqpChannel(name: string, binding: object): AsyncApiChannel {
  const addressed = /[#?{}]/.test(name)
    ? { address: null, description: `Matches ${name}` }
    : { address: name };
  return { ...addressed, bindings: { amqp: { ...binding, bindingVersion: '0.3.0' } } };
}

const PREFIX = '#/components/schemas/';

/** A key for an AsyncAPI map that is not `taken` yet. */
function freeKey(name: string, taken: object): string {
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
class SchemaCatalog {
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

type JsonSchema = Record<string, unknown>;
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
function classSchema(type: Class, refer: Refer): JsonSchema {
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
