import { constants } from 'node:buffer';
import { gzipSync } from 'node:zlib';
import { DIRECT_REPLY_TO } from '../../broker/port.js';
import type { BodyCodecs } from '../../messages/codecs/body-codecs.js';
import { cloneTable } from '../../messages/field-table.js';
import type { Correlation } from '../../messages/ids.js';
import type { Instrumentations } from '../../messages/instrumentation.js';
import {
  describeRoute,
  Header,
  type MessageHeaders,
  type MessageProperties,
  type OutgoingMessage,
} from '../../messages/message.js';
import type {
  Envelope,
  EnvelopeHooks,
  MiddlewareChain,
  OutgoingInfo,
} from '../../messages/middleware-chain.js';
import type { Clock } from '../../primitives/clock.js';
import { errorText, ignore, RabbitError, refusal } from '../../primitives/errors.js';
import { fitsShort } from '../../primitives/logging/text.js';
import { checkedProperties, checkHeaders, dropHistory, type SendOptions } from './publish-options.js';
import type { Target } from './targets.js';

interface MessageBuilderDeps {
  readonly clock: Clock;
  readonly codecs: BodyCodecs;
  readonly correlation: Correlation;
  readonly middleware: MiddlewareChain;
  readonly instrumentations: Instrumentations;
  readonly redactPayload: boolean;
  /** Middleware is not started on a message that is sent now and does not fit this buffer. */
  readonly bufferLimit?: { demandRoom(message: OutgoingMessage): unknown };
}

/** Gives the id of a message that has none of its own, from its route and its encoded body. */
export type MessageIds = (route: string, body: Buffer) => string;

/** What the builder must know about the sink that takes the message. */
interface Purpose {
  /** Makes the message the request of a call, whose replies are matched by this id. */
  readonly callId?: string;
  /** Headers of this library's own, which middleware must see. */
  readonly headers?: MessageHeaders;
  /** The message is stored now and sent later, so it takes the trace but is not yet counted as sent. */
  readonly isStored?: boolean;
  readonly idOf?: MessageIds;
}

export interface BuiltMessage extends Draft {
  /** Ends the instrumentation's watch. The sink calls this once, with the message's failure if it has one. */
  readonly watched: ((error?: RabbitError) => void) | undefined;
}

const PLAIN_PUBLISH: Purpose = {};

/** Turns any failure before a message was written into an error with `maybeDelivered: false`. */
export function asRefusal(error: unknown): RabbitError {
  if (error instanceof RabbitError && error.maybeDelivered !== undefined) return error;
  return refusal(error instanceof RabbitError ? error.code : 'INVALID_MESSAGE', errorText(error), error);
}

/**
 * Builds every message that the app makes: it encodes, validates, traces, and runs the `outgoing` middleware.
 * Whatever would make the broker close a channel is refused here, before anything is written.
 */
export class MessageBuilder {
  constructor(private readonly deps: MessageBuilderDeps) {}

  /** Call this in the sender's async context. After a throw there is nothing to clean up. */
  build(
    target: Target,
    payload: unknown,
    options: SendOptions,
    purpose: Purpose = PLAIN_PUBLISH,
  ): BuiltMessage {
    const { codecs, middleware, instrumentations } = this.deps;
    const { exchange, routingKey, pattern } = target;
    const { callId } = purpose;
    const hooks = middleware.outgoing;
    // Middleware may still shrink the body. A receiver also limits what it decompresses, so compressing lifts nothing.
    const maxBytes = hooks && !options.compress ? constants.MAX_LENGTH : codecs.maxBytes;
    const value = pattern === undefined ? payload : { pattern, data: payload, id: callId };
    const { body, contentType } = codecs.encode(value, options.contentType, target.format, maxBytes);
    if (purpose.idOf && options.messageId === undefined)
      options = { ...options, messageId: purpose.idOf(JSON.stringify([exchange, routingKey]), body) };
    const properties = this.propertiesOf(target, contentType, options, purpose);
    const validation = target.check && this.validate(target, body, properties);
    if (options.compress) properties.contentEncoding = options.compress;
    const message: OutgoingMessage = {
      exchange,
      routingKey,
      body: options.compress ? gzipSync(body) : body,
      properties,
      // An event may have no subscriber.
      mandatory: options.mandatory ?? target.type === undefined,
    };
    if (purpose.isStored) instrumentations.current?.storing?.(message);
    const watched = purpose.isStored
      ? undefined
      : instrumentations.current?.sending(callId === undefined ? 'publish' : 'call', message);
    if (!hooks) return { message, ready: validation, watched };
    try {
      if (!purpose.isStored) this.deps.bufferLimit?.demandRoom(message);
      const kind = callId === undefined ? 'publish' : 'request';
      const draft = passOutgoing(hooks, message, kind, codecs.maxBytes, validation);
      return { message: draft.message, ready: draft.ready, watched };
    } catch (error) {
      watched?.(asRefusal(error));
      throw error;
    }
  }

  /** Runs the `outgoing` middleware on an RPC reply, which its dialect has already encoded. */
  reply(message: OutgoingMessage): Draft {
    const { middleware, codecs } = this.deps;
    const hooks = middleware.outgoing;
    return hooks ? passOutgoing(hooks, message, 'reply', codecs.maxBytes) : { message, ready: undefined };
  }

  private propertiesOf(
    target: Target,
    contentType: string,
    options: SendOptions,
    { callId, headers }: Purpose,
  ): MessageProperties {
    if (options.headers) checkHeaders(options.headers);
    const properties: MessageProperties = {
      contentType,
      contentEncoding: options.contentEncoding,
      headers: options.headers && dropHistory(cloneTable(options.headers)),
      deliveryMode: (options.persistent ?? callId === undefined) ? 2 : 1,
      priority: options.priority,
      correlationId: undefined,
      replyTo: callId === undefined ? options.replyTo : DIRECT_REPLY_TO,
      expiration: options.expirationMs?.toString(),
      messageId: options.messageId ?? callId ?? this.deps.clock.newId(),
      timestamp: options.timestamp ?? Math.floor(this.deps.clock.now() / 1000),
      type: options.type ?? target.type,
      userId: options.userId,
      appId: options.appId,
    };
    if (headers) Object.assign((properties.headers ??= {}), headers);
    if (target.version !== undefined) (properties.headers ??= {})[Header.schemaVersion] = target.version;
    this.correlate(properties, options.correlationId, callId);
    return properties;
  }

  /** Checks the bytes as the receiver will read them. The schema's output is not used. */
  private validate(
    target: Target,
    body: Buffer,
    properties: MessageProperties,
  ): Promise<unknown> | undefined {
    const { codecs, redactPayload } = this.deps;
    const refuse = (error: unknown): never => {
      throw refusal('INVALID_MESSAGE', `Not sent to ${describeRoute(target)}: ${errorText(error)}`, error);
    };
    try {
      const format = { ...target.format, contentType: undefined };
      const decoded = codecs.decode(body, properties, format, Math.max(codecs.maxBytes, body.length));
      const readJson = codecs.jsonReader(decoded, body, properties, format);
      const result = target.check?.(decoded, redactPayload, readJson);
      if (!(result instanceof Promise)) return undefined;
      const validation = result.catch(refuse);
      // The message may fail for another reason first, and then nobody waits for this promise.
      validation.catch(ignore);
      return validation;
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
    const id = stated ?? inHeader ?? this.deps.correlation.inherited();
    if (properties.replyTo === undefined) {
      properties.correlationId = id ?? properties.messageId;
      return;
    }
    // On a request the property tells one reply from another, so a shared id travels in the header.
    properties.correlationId = callId ?? stated ?? properties.messageId;
    const keepsHeader = stated === undefined && header !== undefined;
    if (id === undefined || id === properties.correlationId || keepsHeader) return;
    (properties.headers ??= {})[Header.correlationId] = id;
  }
}

/** A message that an asynchronous schema or middleware may still be working on. */
export interface Draft {
  /** The `body` and `properties` are replaced before `ready` resolves, so keep this object and not its fields. */
  readonly message: OutgoingMessage;
  /** `undefined` when the message is finished. Rejects with `maybeDelivered: false`, and is never unhandled. */
  readonly ready: Promise<unknown> | undefined;
}

const INFO = {
  publish: Object.freeze({ kind: 'publish' }),
  request: Object.freeze({ kind: 'request' }),
  reply: Object.freeze({ kind: 'reply' }),
} as const;

/**
 * Passes a message through the `outgoing` hooks once `validation` has succeeded, and checks what they give.
 * `original` keeps its readable body for the instrumentation that holds it, and gains the hooks' headers.
 */
function passOutgoing(
  hooks: EnvelopeHooks<OutgoingInfo>,
  original: OutgoingMessage,
  kind: OutgoingInfo['kind'],
  maxBytes: number,
  validation?: Promise<unknown>,
): Draft {
  const { exchange, routingKey, body, properties, mandatory } = original;
  const message = { exchange, routingKey, body, properties: { ...properties }, mandatory };
  const accept = (envelope: Envelope): void => {
    if (envelope.body.length > maxBytes) {
      const sizes = `${envelope.body.length} bytes, and maxMessageBytes is ${maxBytes}`;
      throw refusal('TOO_LARGE', `The body has ${sizes}`);
    }
    const checked = checkedProperties(envelope.properties, properties);
    keepIdentity(checked, properties, kind);
    message.body = envelope.body;
    message.properties = checked;
    properties.headers = checked.headers;
  };
  const fail = (error: unknown): never => {
    // The hook's own error may be about another message, so its maybeDelivered says nothing about this one.
    const code = error instanceof RabbitError ? error.code : 'INVALID_MESSAGE';
    const why = `Not sent to ${describeRoute(original)}, in the outgoing middleware: ${errorText(error)}`;
    throw refusal(code, why, error);
  };
  const run = (): Promise<void> | undefined => {
    try {
      const result = hooks(message, INFO[kind]);
      if (result instanceof Promise) return result.then(accept).catch(fail);
      accept(result);
      return undefined;
    } catch (error) {
      return fail(error);
    }
  };
  const ready = validation ? validation.then(run) : run();
  ready?.catch(ignore);
  return { message, ready };
}

/** A receipt needs the ids, and a reply finds its call by `replyTo` and `correlationId`. */
function keepIdentity(next: MessageProperties, before: MessageProperties, kind: OutgoingInfo['kind']): void {
  next.messageId ??= before.messageId;
  next.correlationId ??= before.correlationId;
  const isRerouted = next.correlationId !== before.correlationId || next.replyTo !== before.replyTo;
  if (kind !== 'publish' && isRerouted)
    throw new TypeError(`a middleware must keep the correlationId and replyTo of a ${kind}`);
  if (kind === 'publish' && next.replyTo?.startsWith(DIRECT_REPLY_TO)) {
    throw new TypeError('properties.replyTo must name a queue');
  }
}
