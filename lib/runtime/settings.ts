import type { ConnectionOptions as TlsOptions } from 'node:tls';
import type { Codec } from '../messages/codecs/codec.js';
import type { DialSettings } from '../broker/connection/dialer.js';
import { parseEndpoints, urlsAsText } from '../broker/connection/endpoints.js';
import { consumerDefaultsParser, declareParser } from '../consuming/handlers/option-parsers.js';
import type { Names } from '../messages/contracts/contract.js';
import { type Backoff, DEFAULT_BACKOFF } from '../messages/options/backoff.js';
import type { CorrelationStrategy } from '../messages/correlation.js';
import type { MiddlewareSource, RabbitMiddleware } from '../messages/envelope.js';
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
  satisfying,
  shortText,
  text,
} from '../messages/options/option-parser.js';
import { redactParser } from '../messages/options/redact-parser.js';
import { topologyParser } from '../broker/topology/topology-options.js';
import type { PublisherOptions, RabbitModuleOptions } from './module-options.js';

type Defaulted = Readonly<Required<Pick<RabbitModuleOptions, keyof typeof DEFAULTS>>>;

/** The options after checking, with every default filled in. */
export interface Settings extends DialSettings, Defaulted {
  readonly serviceName: string | undefined;
  readonly recovery: Backoff | false;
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
