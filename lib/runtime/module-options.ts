import type { ConnectionOptions as TlsOptions } from 'node:tls';
import type { Codec } from '../messages/codecs/codec.js';
import type { LargeIntegers } from '../messages/codecs/large-integers.js';
import type { CredentialsProvider } from '../broker/connection/credentials.js';
import type { AddressOptions } from '../broker/connection/endpoints.js';
import type { ConsumerDefaults, ConsumerOptions } from '../consuming/handlers/handler-options.js';
import type { Backoff } from '../messages/options/backoff.js';
import type { RedactOptions } from '../primitives/logging/redactor.js';
import type { CorrelationStrategy } from '../messages/correlation.js';
import type { MiddlewareSource } from '../messages/envelope.js';
import type { EventHandlerOptions, EventSourceOptions } from '../consuming/handlers/event-handler.js';
import type { RpcHandlerOptions } from '../rpc/server/rpc-handler.js';
import type { DeclareMode } from '../broker/topology/declaration.js';
import type { TopologyOptions } from '../broker/topology/topology-options.js';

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
>;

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
  /** The deadline of the handshake, and of each broker operation. Default 10 000. */
  connectTimeoutMs?: number;
  /** The waits between tries to reconnect, or `false` to stay down. */
  recovery?: Partial<Backoff> | boolean;
  /** How long running handlers get to finish. Default 20 000. */
  shutdownTimeoutMs?: number;
  /** Default `'assert'`. */
  declare?: DeclareMode;
  topology?: TopologyOptions;
  /** Whether paused, wait and poison queues are renewed, so that no `expires` policy deletes them. Default `true`. */
  keepQueuesAlive?: boolean;
  /** Defaults for every handler. */
  consumers?: ConsumerDefaults;
  /** Options by handler name, over the decorator's. */
  handlers?: Readonly<Record<string, HandlerOverrides>>;
  /** Renames a contract's queue or exchange at both ends: `{ emails: 'prod.emails' }`. */
  names?: Readonly<Record<string, string>>;
  publisher?: PublisherOptions;
  /** In both directions, and after decompression. Default 16 MiB. */
  maxMessageBytes?: number;
  /** Added to JSON, text and bytes, and tried before them. */
  codecs?: readonly Codec[];
  /** What becomes of a JSON integer beyond 2^53 - 1. Default `'refuse'`, which parks the message or fails the call. */
  largeIntegers?: LargeIntegers;
  /** Hooks into the way of every message: objects, or the classes of singleton providers. */
  middleware?: readonly MiddlewareSource[];
  correlation?: CorrelationStrategy;
  /** Whether the app's global guards, pipes, interceptors and filters apply to messages. Default `false`. */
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
