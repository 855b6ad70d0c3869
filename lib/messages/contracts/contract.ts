import type { StandardSchemaV1 } from '@standard-schema/spec';
import { fields, flag, name, oneOf, type OptionParser, satisfying } from '../../primitives/option-parser.js';
import { table } from '../field-table.js';
import type { MessageHeaders } from '../message.js';
import { versionFields, type VersionOptions, versionProblems } from './versions.js';

/** How a queue is created. When they are stated and an existing queue differs, boot fails. */
export interface QueueOptions {
  /** Default `quorum`; `classic` for RPC, and for a queue that is exclusive, auto-deleted or not durable. */
  type?: 'quorum' | 'classic' | 'stream';
  /** Default `true`. */
  durable?: boolean;
  exclusive?: boolean;
  autoDelete?: boolean;
  /** Only one consumer at a time gets messages, across all instances. */
  singleActiveConsumer?: boolean;
  /**
   * By default a quorum queue is created with its delivery limit lifted. `'broker'` leaves `x-delivery-limit` out, so
   * that other clients can declare the queue too. RabbitMQ 4 then drops a message after 20 redeliveries.
   */
  deliveryLimit?: 'broker';
  /** Any other argument, such as `x-max-length` or `x-dead-letter-exchange`. */
  arguments?: MessageHeaders;
}

export const queueOptionFields = {
  type: oneOf('quorum', 'classic', 'stream'),
  durable: flag,
  exclusive: flag,
  autoDelete: flag,
  singleActiveConsumer: flag,
  deliveryLimit: oneOf('broker'),
  arguments: table,
} as const;

export function statedQueueType(options: QueueOptions | undefined): unknown {
  return options?.type ?? options?.arguments?.['x-queue-type'];
}

export function isTransientQueue({ durable, exclusive, autoDelete }: QueueOptions): boolean {
  return durable === false || exclusive === true || autoDelete === true;
}

/** Adds the rules between options to a shape that reads them. */
export function consistentQueue<T extends QueueOptions>(read: OptionParser<T>): OptionParser<T> {
  return (value, path, problems) => {
    const options = read(value, path, problems);
    if (!options) return undefined;
    const type = statedQueueType(options);
    const problem = (text: string): void => void problems.push(`${path}: ${text}`);
    if (type !== undefined && type !== 'classic' && isTransientQueue(options)) {
      problem("only a classic queue can be exclusive, auto-deleted or not durable; set type: 'classic'");
    }
    if (options.arguments?.['x-max-priority'] !== undefined && type !== 'classic') {
      problem("only a classic queue takes x-max-priority; set type: 'classic'");
    }
    if (options.deliveryLimit !== undefined && options.arguments?.['x-delivery-limit'] !== undefined) {
      problem('deliveryLimit and the argument x-delivery-limit are both set; keep one of them');
    }
    return options;
  };
}

export const queueOptionsParser: OptionParser<QueueOptions> = consistentQueue(
  fields<QueueOptions>(queueOptionFields),
);

const CONTRACT = Symbol.for('nestjs-warren:contract');

/** A work queue. Senders give `In`, and its handler gets `Out`. */
export interface QueueContract<In = unknown, Out = In> extends Readonly<QueueDefinition & VersionOptions> {
  readonly kind: 'queue';
  readonly name: string;
  readonly payload?: Schema;
  /** For the compiler only. */
  readonly '~types'?: { readonly input: In; readonly output: Out };
}

/** An event on a topic exchange. Senders give `In`, and handlers get `Out`. */
export interface EventContract<In = unknown, Out = In> extends Readonly<EventDefinition> {
  readonly kind: 'event';
  readonly name: string;
  readonly payload?: Schema;
  /** For the compiler only. */
  readonly '~types'?: { readonly input: In; readonly output: Out };
}

/** A request and its reply. The caller gives `Request` and gets `Reply`; the handler gets `Query` and gives `Result`. */
export interface RpcContract<Request = unknown, Reply = unknown, Query = Request, Result = Reply> {
  readonly kind: 'rpc';
  readonly name: string;
  readonly request?: Schema;
  readonly response?: Schema;
  readonly cancellable?: boolean;
  readonly contentType?: string;
  readonly queueOptions?: QueueOptions;
  /** For the compiler only. */
  readonly '~types'?: {
    readonly request: Request;
    readonly reply: Reply;
    readonly query: Query;
    readonly result: Result;
  };
}

export type Contract = QueueContract | EventContract | RpcContract;

export interface QueueDefinition {
  /** How the payload is sent. Default: JSON, text or bytes, by the value. */
  contentType?: string;
  /** Stated here and nowhere else, so that both ends declare the queue alike. */
  queueOptions?: QueueOptions;
}

export interface RpcDefinition extends QueueDefinition {
  /** When a caller unsubscribes or aborts, the handler's `signal` is aborted and its slot is freed. Default `false`. */
  cancellable?: boolean;
}

export interface EventDefinition extends VersionOptions {
  /** A durable topic exchange. */
  exchange: string;
  contentType?: string;
}

/**
 * Names a work queue and its payload. A mistake in it fails the boot of its handler, and each send.
 *
 * @example
 * export const Emails = defineQueue('emails', { payload: z.object({ to: z.email() }) });
 */
export function defineQueue<S extends Schema>(
  name: string,
  definition: QueueDefinition & VersionOptions & { payload: S },
): QueueContract<InputOf<S>, OutputOf<S>>;
export function defineQueue<T = unknown>(
  name: string,
  definition?: QueueDefinition & VersionOptions,
): QueueContract<T>;
export function defineQueue(queue: string, definition: object = {}): Contract {
  return define('queue', queue, definition);
}

/**
 * Names an event. The name is also its routing key and its `type` property.
 *
 * @example
 * export const OrderPaid = defineEvent<{ id: string }>('order.paid', { exchange: 'orders' });
 */
export function defineEvent<S extends Schema>(
  name: string,
  definition: EventDefinition & { payload: S },
): EventContract<InputOf<S>, OutputOf<S>>;
export function defineEvent<T = unknown>(name: string, definition: EventDefinition): EventContract<T>;
export function defineEvent(event: string, definition: object = {}): Contract {
  return define('event', event, definition);
}

/**
 * Names an RPC queue, with its request and response.
 *
 * @example
 * export const GetPrice = defineRpc('pricing.get', { request: z.string(), response: z.number() });
 */
export function defineRpc<Request = unknown, Reply = unknown>(
  name: string,
  definition?: RpcDefinition & { request?: never; response?: never },
): RpcContract<Request, Reply>;
export function defineRpc<
  Request extends Schema | undefined = undefined,
  Reply extends Schema | undefined = undefined,
>(
  name: string,
  definition: RpcDefinition & { request?: Request; response?: Reply },
): RpcContract<InputOf<Request>, OutputOf<Reply>, OutputOf<Request>, InputOf<Reply>>;
export function defineRpc(queue: string, definition: object = {}): Contract {
  return define('rpc', queue, definition);
}

export const schemaParser: OptionParser<Schema> = satisfying(
  'a class, a Standard Schema, Buffer or String',
  isSchema,
);

type Definition = Record<string, unknown>;
const MAKERS = { queue: 'defineQueue', event: 'defineEvent', rpc: 'defineRpc' } as const;
const payloadFields = { payload: schemaParser, contentType: name, ...versionFields };
const DEFINITIONS: Record<Contract['kind'], OptionParser<Definition>> = {
  queue: fields<Definition>({ ...payloadFields, queueOptions: queueOptionsParser }),
  event: fields<Definition>({ exchange: name, ...payloadFields }, 'exchange'),
  rpc: fields<Definition>({
    request: schemaParser,
    response: schemaParser,
    cancellable: flag,
    contentType: name,
    queueOptions: queueOptionsParser,
  }),
};

/** Contracts are made while modules load, so their problems are kept, and reported later by the handler or send that uses them. */
function define(kind: Contract['kind'], stated: string, definition: object): Contract {
  const problems: string[] = [];
  const call = `${MAKERS[kind]}(${typeof stated === 'string' ? `'${stated}'` : String(stated)})`;
  name(stated, `the name in ${call}`, problems);
  const checked = DEFINITIONS[kind](definition, `${call} `, problems);
  problems.push(...versionProblems(checked ?? {}).map((problem) => `${call} ${problem}`));
  for (const key of ['payload', 'request', 'response']) {
    if (checked && key in definition && (definition as Definition)[key] === undefined) {
      problems.push(`${call} ${key} is undefined; look for a circular import`);
    }
  }
  return Object.freeze({ ...checked, kind, name: stated, [CONTRACT]: problems }) as unknown as Contract;
}

export function isContract(value: unknown): value is Contract {
  return typeof value === 'object' && value !== null && CONTRACT in value;
}

export function problemsOf(contract: Contract): readonly string[] {
  return (contract as unknown as Record<typeof CONTRACT, string[]>)[CONTRACT];
}

/** The `names` option: what a contract's queue or exchange is called on this broker. */
export type Names = ReadonlyMap<string, string>;

export function brokerName(contract: Contract, names: Names): string {
  const stated = contract.kind === 'event' ? contract.exchange : contract.name;
  return names.get(stated) ?? stated;
}

export type Class<T = object> = abstract new (...args: any[]) => T;

/**
 * A class (validated if it has class-validator rules), any Standard Schema, `Buffer` or `String`. A class keeps the
 * properties that it does not declare. A Standard Schema first gets a sample of a payload with over 10 000 values, so
 * its transforms then run twice. A payload that needs over about 500 000 checks is `invalid`.
 */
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
