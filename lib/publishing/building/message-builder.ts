import { gzipSync } from 'node:zlib';
import type { BodyCodecs } from '../../codecs/body-codecs.js';
import type { Correlation } from '../../message/correlation.js';
import { RabbitError, refusal } from '../../message/errors.js';
import { cloneTable, MAX_TABLE_BYTES, tableBytes } from '../../message/field-table.js';
import { Header } from '../../message/header-names.js';
import {
  describeRoute,
  type MessageHeaders,
  type MessageProperties,
  type OutgoingMessage,
} from '../../message/message.js';
import { newId } from '../../message/new-id.js';
import type { OptionParser } from '../../options/option-parser.js';
import { errorText, fitsShort } from '../../logging/text.js';
import { DIRECT_REPLY_TO } from '../../transport/port.js';
import type { SendOptions } from './publish-options.js';
import type { Target } from './targets.js';

/** Leaves room for the headers that a trace, a retry or a parked copy adds. */
const MAX_USER_HEADER_BYTES = MAX_TABLE_BYTES - 1024;
const NO_OPTIONS: SendOptions = {};

export interface Draft {
  readonly message: OutgoingMessage;
  /** Set while an asynchronous schema is still deciding. Rejects with `INVALID_MESSAGE`. */
  readonly validation: Promise<unknown> | undefined;
}

export function readOptions(read: OptionParser<SendOptions>, options: unknown): SendOptions {
  if (options === undefined) return NO_OPTIONS;
  const problems: string[] = [];
  const checked = read(options, 'options', problems);
  if (!checked || problems.length > 0) throw refusal('INVALID_MESSAGE', problems.join('; '));
  if (checked.compress && checked.contentEncoding) {
    throw refusal('INVALID_MESSAGE', 'options.compress sets contentEncoding; give one of the two');
  }
  if (checked.replyTo?.startsWith(DIRECT_REPLY_TO)) {
    throw refusal('INVALID_MESSAGE', 'options.replyTo must name a queue; for a direct reply, use rpc.call');
  }
  return checked;
}

/** Whatever went wrong before a message was written, as its sender is told. */
export function asRefusal(error: unknown): RabbitError {
  if (error instanceof RabbitError && error.maybeDelivered !== undefined) return error;
  return refusal(error instanceof RabbitError ? error.code : 'INVALID_MESSAGE', errorText(error), error);
}

/** Builds messages. All that could harm a channel is refused here, before anything is written. */
export class MessageBuilder {
  constructor(
    private readonly codecs: BodyCodecs,
    private readonly correlation: Correlation,
    private readonly redact: boolean,
  ) {}

  /** With `callId`, the message is a request whose reply is matched by that id. */
  build(target: Target, payload: unknown, options: SendOptions, mandatory: boolean, callId?: string): Draft {
    const { exchange, routingKey, pattern } = target;
    const value = pattern === undefined ? payload : { pattern, data: payload, id: callId };
    const { body, contentType } = this.codecs.encode(value, options.contentType, target.format);
    const properties: MessageProperties = {
      contentType,
      contentEncoding: options.contentEncoding,
      headers: options.headers && checkedHeaders(options.headers),
      deliveryMode: (options.persistent ?? callId === undefined) ? 2 : 1,
      priority: options.priority,
      correlationId: undefined,
      replyTo: callId === undefined ? options.replyTo : DIRECT_REPLY_TO,
      expiration: options.expirationMs?.toString(),
      messageId: options.messageId ?? callId ?? newId(),
      timestamp: options.timestamp ?? Math.floor(Date.now() / 1000),
      type: options.type ?? target.type,
      userId: options.userId,
      appId: options.appId,
    };
    this.correlate(properties, options.correlationId, callId);
    const validation = target.check && this.validate(target, body, properties);
    if (options.compress) properties.contentEncoding = options.compress;
    const wire = options.compress ? gzipSync(body) : body;
    return { message: { exchange, routingKey, body: wire, properties, mandatory }, validation };
  }

  /** Checks the bytes as the receiver will read them. The schema's output is not used. */
  validate(target: Target, body: Buffer, properties: MessageProperties): Promise<unknown> | undefined {
    const refuse = (error: unknown): never => {
      throw refusal('INVALID_MESSAGE', `Not sent to ${describeRoute(target)}: ${errorText(error)}`, error);
    };
    try {
      const format = { ...target.format, contentType: undefined };
      const result = target.check?.(this.codecs.decode(body, properties, format), this.redact);
      return result instanceof Promise ? result.catch(refuse) : undefined;
    } catch (error) {
      return refuse(error);
    }
  }

  private correlate(
    properties: MessageProperties,
    stated: string | undefined,
    callId: string | undefined,
  ): void {
    const header = properties.headers?.[Header.correlationId];
    const inHeader = typeof header === 'string' && header !== '' && fitsShort(header) ? header : undefined;
    const id = stated ?? inHeader ?? this.correlation.inherited();
    if (properties.replyTo === undefined) {
      properties.correlationId = id ?? properties.messageId;
      return;
    }
    // On a request the property tells one reply from another, so a shared id travels in the header.
    properties.correlationId = callId ?? stated ?? properties.messageId;
    if (
      id !== undefined &&
      id !== properties.correlationId &&
      (stated !== undefined || header === undefined)
    ) {
      (properties.headers ??= {})[Header.correlationId] = id;
    }
  }
}

function checkedHeaders(headers: MessageHeaders): MessageHeaders {
  const bytes = tableBytes(headers);
  if (bytes > MAX_USER_HEADER_BYTES) {
    throw refusal('TOO_LARGE', `The headers have ${bytes} bytes, and the limit is ${MAX_USER_HEADER_BYTES}`);
  }
  for (const key of ['CC', 'BCC']) {
    const keys = headers[key];
    if (keys === undefined || (Array.isArray(keys) && keys.every((item) => typeof item === 'string')))
      continue;
    throw refusal('INVALID_MESSAGE', `headers.${key} must be a list of routing keys`);
  }
  return cloneTable(headers);
}
