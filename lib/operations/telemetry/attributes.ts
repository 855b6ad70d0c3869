import { type Attributes, type Span, SpanStatusCode } from '@opentelemetry/api';
import { copyOfTable } from '../../messages/field-table.js';
import { Header, type MessageProperties, type WireMessage } from '../../messages/message.js';
import { errorText, RabbitError, UnreadableError } from '../../primitives/errors.js';
import { stackFrames } from '../../primitives/logging/text.js';
import type { ExtensionHost } from '../../runtime/extension.js';

/** OpenTelemetry's semantic conventions, version 1.45. Its package asks libraries to copy unstable names. */
export const Convention = {
  system: 'messaging.system.name',
  operationName: 'messaging.operation.name',
  operationType: 'messaging.operation.type',
  destination: 'messaging.destination.name',
  template: 'messaging.destination.template',
  anonymous: 'messaging.destination.anonymous',
  temporary: 'messaging.destination.temporary',
  messageId: 'messaging.message.id',
  conversationId: 'messaging.message.conversation_id',
  bodySize: 'messaging.message.body.size',
  batchSize: 'messaging.batch.message_count',
  routingKey: 'rabbitmq.destination.routing_key',
  rpcSystem: 'rpc.system.name',
  rpcMethod: 'rpc.method',
  rpcStatus: 'rpc.status_code',
  serverAddress: 'server.address',
  serverPort: 'server.port',
  errorType: 'error.type',
} as const;

/** The former name of `Convention.system`, by which most tracing back ends still recognise a messaging span. */
const FORMER_SYSTEM = 'messaging.system';

/** The former name of `Convention.rpcStatus`, which existing queries use. */
export const FORMER_RPC_STATUS = 'rpc.response.status_code';

/** What the conventions have no name for. */
export const Own = {
  connection: 'warren.connection',
  role: 'warren.connection.role',
  handler: 'warren.handler',
  job: 'warren.recurring.job',
  attempt: 'warren.attempt',
  limit: 'warren.limit',
  outcome: 'warren.outcome',
  poisonReason: 'warren.poison.reason',
} as const;

export const SYSTEM = 'rabbitmq';

const ANONYMOUS = '(anonymous)';
const OTHER = '(other)';
const MAX_VALUES = 200;

/** Names that a broker or a client makes up: temporary queues and reply addresses. */
const GENERATED = /^amq\.(gen-|rabbitmq\.reply-to)|[\da-f]{8}(-?[\da-f]{4}){3}-?[\da-f]{12}/i;

/** The values of one label. Each new one is a new time series, so past a cap they share a name. */
export class Labels {
  private readonly admitted = new Set<string>();

  /** `isFixed` tells the names that are in the app's code, which keep their label whatever came before them. */
  constructor(private readonly isFixed: (value: string) => boolean = () => false) {}

  of(value: string): string {
    if (this.admitted.has(value)) return value;
    if (GENERATED.test(value)) return ANONYMOUS;
    if (this.admitted.size >= MAX_VALUES && !this.isFixed(value)) return OTHER;
    this.admitted.add(value);
    return value;
  }
}

/** The queue, or the exchange. A routing key may hold ids, so it is added only when it is an event's name. */
export function destinationOf({ exchange, routingKey, properties }: WireMessage): string {
  if (exchange === '') return routingKey;
  return properties.type === routingKey ? `${exchange}:${routingKey}` : exchange;
}

/** `server.address` and `server.port`. */
export class ServerAttributes {
  /** For metrics: the first host of the options. A label that followed each failover would split every series. */
  readonly configured: Attributes;
  /** For spans: the host that each connection last reached. */
  consuming: Attributes = {};
  publishing: Attributes = {};

  constructor({ settings, monitor }: ExtensionHost) {
    const [first] = settings.endpoints;
    this.configured = first ? attributesOf(first.host, first.port) : {};
    monitor.notices$.subscribe((notice) => {
      if (notice.type !== 'connected' || !URL.canParse(notice.endpoint)) return;
      const { hostname, port } = new URL(notice.endpoint);
      this[notice.role] = attributesOf(hostname.replace(/^\[|\]$/g, ''), Number(port));
    });
  }
}

function attributesOf(host: string, port: number): Attributes {
  return { [Convention.serverAddress]: host, [Convention.serverPort]: port };
}

/** Queues that a broker names last as long as their connection, and reply addresses as long as their channel. */
const SERVER_NAMED = /^amq\.(gen-|rabbitmq\.reply-to)/;

/** The attributes that all spans of one destination share. */
export class SpanAttributes {
  private shared: Attributes = {};
  private server: Attributes | undefined;

  /** A span is no time series, so it names the real destination, and its label only as the template. */
  constructor(
    private readonly labels: Attributes,
    readonly destination: string,
    readonly isTemporary: boolean = false,
  ) {}

  /** A new object, to which a span adds its own attributes. */
  on(server: Attributes): Attributes {
    if (server !== this.server) this.shared = this.build((this.server = server));
    return copyOfTable(this.shared);
  }

  private build(server: Attributes): Attributes {
    const { labels, destination } = this;
    const label = labels[Convention.destination];
    return {
      ...labels,
      [FORMER_SYSTEM]: SYSTEM,
      [Convention.destination]: destination,
      ...(label !== destination && { [Convention.template]: label }),
      ...(label === ANONYMOUS && { [Convention.anonymous]: true }),
      ...((this.isTemporary || SERVER_NAMED.test(destination)) && { [Convention.temporary]: true }),
      ...server,
    };
  }
}

export function addMessageAttributes(
  attributes: Attributes,
  routingKey: string,
  { messageId }: MessageProperties,
  body: Buffer,
): void {
  if (routingKey !== '') attributes[Convention.routingKey] = routingKey;
  if (messageId !== undefined) attributes[Convention.messageId] = messageId;
  attributes[Convention.bodySize] = body.length;
}

/** On a request the property only matches the reply, and the shared id is in the header. */
export function conversationOf({ headers, replyTo, correlationId }: MessageProperties): string | undefined {
  const shared = replyTo === undefined ? undefined : headers?.[Header.correlationId];
  return typeof shared === 'string' ? shared : correlationId;
}

const MAX_MESSAGE_BYTES = 1024;

/** The code of one of our errors, or the class of any other. */
export function errorTypeOf(error: unknown): string {
  if (error instanceof RabbitError) return error.code;
  if (error instanceof UnreadableError) return error.reason;
  return (error instanceof Error && error.constructor.name) || '_OTHER';
}

/** The text of an error that user code made may quote the payload, so `redactPayload` leaves it out. */
export function markFailed(
  span: Span,
  type: string,
  error: unknown,
  { settings, log }: Pick<ExtensionHost, 'settings' | 'log'>,
): void {
  const isOurs = error instanceof UnreadableError || (error instanceof RabbitError && !error.remote);
  const message =
    isOurs || !settings.redactPayload ? log.redactor.excerpt(errorText(error), MAX_MESSAGE_BYTES) : undefined;
  span.setAttribute(Convention.errorType, type);
  span.setStatus({ code: SpanStatusCode.ERROR, message });
  if (error instanceof Error && !isOurs && span.isRecording()) {
    span.recordException({ name: type, message, stack: stackFrames(error) });
  }
}
