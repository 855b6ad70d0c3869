import type { ConnectionOptions as TlsOptions } from 'node:tls';
import type { CredentialsProvider, DialSettings } from '../broker/connection/dialer.js';
import { type AddressOptions, parseEndpoints, urlsAsText } from '../broker/connection/endpoints.js';
import { type DeclareMode, type TopologyOptions, topologyParser } from '../broker/topology/declaration.js';
import type { EventHandlerOptions, EventSourceOptions } from '../consuming/handlers/event-handler.js';
import {
  type ConsumerDefaults,
  type ConsumerOptions,
  declareParser,
} from '../consuming/handlers/handler-options.js';
import { consumerDefaultsParser } from '../consuming/stages/stages.js';
import type { Codec } from '../messages/codecs/codec.js';
import type { LargeIntegers } from '../messages/codecs/json-text.js';
import type { Names } from '../messages/contracts/contract.js';
import type { CorrelationStrategy } from '../messages/ids.js';
import type { MiddlewareSource, RabbitMiddleware } from '../messages/middleware-chain.js';
import { type Backoff, DEFAULT_BACKOFF } from '../primitives/backoff.js';
import type { RedactOptions } from '../primitives/logging/redactor.js';
import {
  callable,
  duration,
  fields,
  flag,
  flagOr,
  integer,
  isObject,
  listOf,
  mapOf,
  name,
  oneOf,
  type OptionParser,
  redactParser,
  satisfying,
  shortText,
  text,
} from '../primitives/option-parser.js';
import type { RpcHandlerOptions } from '../rpc/server/rpc-handler.js';

export interface PublisherOptions {
  /** How many channels the destinations are spread over. Default 4. */
  channels?: number;
  /** How long a publish may take, its wait in the buffer included. Default 30 000. */
  timeoutMs?: number;
  /** How often `send` tries a message that the broker nacks. Default 3. */
  sendAttempts?: number;
  /** The most messages that may be waiting or unconfirmed. Default 100 000. */
  maxBuffered?: number;
  /** The same in bytes. Default 128 MiB. */
  maxBufferedBytes?: number;
  /** With `false`, success means only that the message was written. Retries are still confirmed. */
  confirms?: boolean;
}

/** What `handlers` may say about one handler. Each kind of handler takes only its own options. */
export type HandlerOverrides = Omit<
  ConsumerOptions & EventHandlerOptions & RpcHandlerOptions & Partial<Pick<EventSourceOptions, 'exchange'>>,
  'name' | 'connection'
> & {
  /** These three are for a `@Recurring` method. */
  cron?: string;
  timeZone?: string;
  missed?: 'once' | 'skip' | 'all';
};

/** Plain data, apart from the functions. Numbers and booleans may come as text. An unknown option is an error. */
export interface RabbitModuleOptions extends AddressOptions {
  /** The default event group, and the connection's name in the broker. */
  serviceName?: string;
  /** Names this connection, for an app with several. Default `'default'`. */
  connection?: string;
  /** Node's TLS options, or `true` for none. With `hosts`, either turns TLS on. */
  tls?: TlsOptions | boolean;
  /** `'external'` logs in with the client certificate. A function supplies a secret that changes. */
  credentials?: 'external' | CredentialsProvider;
  /** `'wait'` (the default) fails boot without a broker; `'background'` attaches later; `'disabled'` opens no socket. */
  startup?: 'wait' | 'background' | 'disabled';
  /** Default 30 000. */
  startupTimeoutMs?: number;
  /** Default 15. */
  heartbeatSeconds?: number;
  /**
   * The deadline of the handshake, and of each broker operation. Default 10 000. A silent host holds a failover up for
   * this long.
   */
  connectTimeoutMs?: number;
  /**
   * The waits between tries to reconnect, or `false` to stay down. With `false`, the first connection is still tried
   * until it opens.
   */
  recovery?: Partial<Backoff> | boolean;
  /** How long running handlers get to finish. Default 20 000. */
  shutdownTimeoutMs?: number;
  /** Default `'assert'`. */
  declare?: DeclareMode;
  topology?: TopologyOptions;
  /**
   * Whether paused, wait and poison queues are renewed, so that no `expires` policy deletes them. Default `true`. On
   * RabbitMQ 4 this takes one more connection. Renewals add up to 5 MB a day for each instance to the log of a quorum
   * queue in which a message stays.
   *
   * After a restart, only the wait queues of the handlers' `delaysMs` are renewed. A due message that a full work
   * queue has refused does not show in its wait queue's depth, so that queue is renewed for seven minutes after its
   * last message, and for as long as the work queue has a backlog. Once the instance that sent the message has
   * stopped, only a paused consumer renews it.
   */
  keepQueuesAlive?: boolean;
  /**
   * Whether consumers follow a pause that is stored in the broker, for which each queue has an exchange
   * `<queue>.warren-pause`. By default they do as far as `declare` allows: `'check'` does not create that exchange,
   * and `'off'` does not look at it. `true` creates it whatever `declare` says. Each instance reads that exchange
   * every three seconds.
   */
  storedPause?: boolean;
  /**
   * Defaults for every handler. Their `queueOptions` reach neither a contract's queue nor an RPC queue, and their
   * `priority` does not reach a stream.
   */
  consumers?: ConsumerDefaults;
  /**
   * Options by handler name, over the decorator's. An option is replaced whole, but `retry`, `circuitBreaker` and
   * `limit` change only in the fields that are named. A name that matches no handler fails boot.
   */
  handlers?: Readonly<Record<string, HandlerOverrides>>;
  /** Renames a contract's queue or exchange at both ends: `{ emails: 'prod.emails' }`. */
  names?: Readonly<Record<string, string>>;
  publisher?: PublisherOptions;
  /**
   * In both directions, and after decompression. Default 16 MiB. A JSON or Protobuf body may also hold at most 2 000
   * 000 values, 500 000 objects and arrays, 250 000 keys in one object, 100 levels of nesting and 1000 digits in a
   * number. The first three limits grow in proportion for bodies over 16 MiB.
   */
  maxMessageBytes?: number;
  /** Added to JSON, text and bytes, and tried before them. */
  codecs?: readonly Codec[];
  /** What becomes of a JSON integer beyond 2^53 - 1. Default `'refuse'`, which parks the message or fails the call. */
  largeIntegers?: LargeIntegers;
  /** Hooks into the way of every message: objects, or the classes of singleton providers. */
  middleware?: readonly MiddlewareSource[];
  correlation?: CorrelationStrategy;
  /**
   * Whether the app's global guards, pipes, interceptors and filters apply to messages. Default `false`. Register them
   * before `app.init()`. Nest constructs a request-scoped one for each message of a controller's handler even with
   * `false`; a handler on a provider avoids that.
   */
  globalEnhancers?: boolean;
  /** Further secrets to mask in views, log lines and error text. Credentials and card data are always masked. */
  redact?: RedactOptions;
  /** With `false`, failure lines show the start of the body. Default `true`. */
  redactPayload?: boolean;
  /**
   * With `false`, amqplib encodes and decodes every message. That is slower, and a copy of a message may then change
   * the types of numbers in its headers. Default `true`, unless the environment has `WARREN_FAST_PATH=off`.
   */
  fastPath?: boolean;
}

type Defaulted = Readonly<Required<Pick<RabbitModuleOptions, keyof typeof DEFAULTS>>>;

/** The options after checking, with every default filled in. */
export interface Settings extends DialSettings, Defaulted {
  readonly serviceName: string | undefined;
  readonly recovery: Backoff | false;
  readonly storedPause?: boolean;
  readonly handlers: ReadonlyMap<string, unknown>;
  readonly names: Names;
  readonly publisher: Required<PublisherOptions>;
}

type Checked = Omit<RabbitModuleOptions, 'handlers' | 'names'> &
  Partial<Pick<Settings, 'handlers' | 'names'>>;

export const DEFAULT_CONNECTION = 'default';
const MIB = 1024 * 1024;

const DEFAULTS = {
  startup: 'wait',
  startupTimeoutMs: 30_000,
  heartbeatSeconds: 15,
  connectTimeoutMs: 10_000,
  shutdownTimeoutMs: 20_000,
  declare: 'assert',
  topology: {},
  keepQueuesAlive: true,
  consumers: {},
  maxMessageBytes: 16 * MIB,
  codecs: [],
  largeIntegers: 'refuse',
  middleware: [],
  correlation: {},
  globalEnhancers: false,
  redact: {},
  redactPayload: true,
} as const;

const PUBLISHER_DEFAULTS: Required<PublisherOptions> = {
  channels: 4,
  timeoutMs: 30_000,
  sendAttempts: 3,
  maxBuffered: 100_000,
  maxBufferedBytes: 128 * MIB,
  confirms: true,
};

const textOrList: OptionParser<string | readonly string[]> = (value, ...where) =>
  typeof value === 'string' ? value : listOf(text, 1)(value, ...where);

const HOOKS = ['outgoing', 'incoming', 'around'];

const middleware: OptionParser<MiddlewareSource> = satisfying(
  "an object with an outgoing, incoming or around function, or a provider's class",
  (value) => isMiddleware(value) || (typeof value === 'function' && Boolean(value.prototype)),
);

export function isMiddleware(value: unknown): value is RabbitMiddleware {
  const hooks = isObject(value) ? HOOKS.map((hook) => value[hook]).filter((hook) => hook !== undefined) : [];
  return hooks.length > 0 && hooks.every((hook) => typeof hook === 'function');
}

function isCodec(value: unknown): boolean {
  if (!isObject(value) || typeof value.encode !== 'function' || typeof value.decode !== 'function')
    return false;
  return listOf(name, 1)(value.contentTypes, '', []) !== undefined;
}

const isCredentials = (value: unknown): boolean => value === 'external' || typeof value === 'function';

const correlationFields = fields<CorrelationStrategy>({ read: callable(), create: callable() });

const optionsParser: OptionParser<Checked> = fields<Checked>({
  url: (value, ...where) => textOrList(urlsAsText(value), ...where),
  hosts: textOrList,
  username: text,
  password: text,
  vhost: shortText,
  serviceName: name,
  connection: name,
  tls: flagOr(satisfying<TlsOptions>("an object of Node's TLS options", isObject)),
  credentials: satisfying("'external' or a function", isCredentials),
  startup: oneOf('wait', 'background', 'disabled'),
  startupTimeoutMs: duration(1),
  heartbeatSeconds: integer(0, 65_535),
  connectTimeoutMs: duration(1),
  recovery: flagOr(
    fields<Partial<Backoff>>({
      type: oneOf('exponential', 'linear'),
      initialMs: duration(1),
      maxMs: duration(1),
      jitter: flag,
    }),
  ),
  shutdownTimeoutMs: duration(0),
  declare: declareParser,
  topology: topologyParser,
  keepQueuesAlive: flag,
  storedPause: flag,
  consumers: consumerDefaultsParser,
  handlers: mapOf((value) => value ?? {}),
  names: mapOf(name),
  publisher: fields<PublisherOptions>({
    channels: integer(1, 256),
    timeoutMs: duration(1),
    sendAttempts: integer(1),
    maxBuffered: integer(1),
    maxBufferedBytes: integer(1),
    confirms: flag,
  }),
  maxMessageBytes: integer(1, 512 * MIB),
  codecs: listOf(satisfying<Codec>('a codec: { contentTypes, encode, decode }', isCodec)),
  largeIntegers: oneOf('number', 'bigint', 'string', 'refuse'),
  middleware: listOf(middleware),
  // An instance of a class keeps its methods on the prototype, and needs its `this`.
  correlation: (value, ...where) =>
    isObject(value) && value.constructor !== Object ? value : correlationFields(value, ...where),
  globalEnhancers: flag,
  redact: redactParser,
  redactPayload: flag,
  fastPath: flag,
});

/** A wrong option adds to `problems` and takes its default, so that the handlers can still be checked. */
export function readSettings(given: unknown, connection: string, problems: string[]): Settings {
  const options = optionsParser(given, '', problems) ?? {};
  const { url, hosts, serviceName, recovery = true, tls = false, credentials } = options;
  const hasAddress = isObject(given) && (given.url ?? given.hosts ?? '') !== '';
  const connects = options.startup !== 'disabled';
  if (!hasAddress && connects)
    problems.push('url is missing or empty; set it, as in amqp://localhost, or set hosts');
  if (options.connection !== undefined && options.connection !== connection) {
    problems.push(
      'connection must stand beside useFactory in forRootAsync, since injection needs it earlier',
    );
  }
  const endpoints = hasAddress && (url ?? hosts) ? parseEndpoints(options, tls !== false, problems) : [];
  if (credentials === 'external' && endpoints.some(({ secure }) => !secure)) {
    problems.push("credentials: 'external' logs in with a client certificate; use amqps:// and set tls");
  }
  const suffix = connection === DEFAULT_CONNECTION ? '' : ` (${connection})`;
  return {
    ...DEFAULTS,
    ...options,
    serviceName,
    credentials,
    endpoints,
    connectionName: (serviceName ?? 'nestjs-warren') + suffix,
    tls: typeof tls === 'object' ? tls : undefined,
    recovery: recovery && { ...DEFAULT_BACKOFF, ...(recovery === true ? {} : recovery) },
    handlers: options.handlers ?? new Map(),
    names: options.names ?? new Map(),
    publisher: { ...PUBLISHER_DEFAULTS, ...options.publisher },
  };
}

const ADDRESS_OPTIONS = ['url', 'hosts', 'username', 'password', 'vhost', 'tls', 'credentials'];

/** A connection's unchecked options, with `instead` in place of those that name a broker or an account. */
export function replaceAddress(options: unknown, instead: object): unknown {
  if (!isObject(options)) return options;
  const kept = Object.entries(options).filter(([key]) => !ADDRESS_OPTIONS.includes(key));
  return { ...Object.fromEntries(kept), ...instead };
}
