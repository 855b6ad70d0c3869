import type { Delivery } from '../../consuming/channel/delivery.js';
import type { Failure } from '../../consuming/handlers/handler.js';
import { echoIdBytes } from '../../messages/exact-properties.js';
import { Header, type MessageProperties, type OutgoingMessage } from '../../messages/message.js';
import { headerOf } from '../../messages/received-properties.js';
import type { Clock } from '../../primitives/clock.js';
import { refusal, type RemoteFailure, RpcError } from '../../primitives/errors.js';
import { cutToBytes, errorText, MAX_SHORT_BYTES } from '../../primitives/logging/text.js';
import { isObject } from '../../primitives/option-parser.js';
import { isDirectReply } from '../wire/direct-replies.js';
import {
  checkResult,
  nestReplies,
  plainReplies,
  type Reply,
  type ReplyBody,
  type ReplyDialect,
  type ResultRules,
} from '../wire/reply-format.js';
import type { RpcServerDeps } from './replier.js';
import { speaksNest } from './request-terms.js';

export interface ReplyRules extends ResultRules {
  readonly isNest: boolean;
  readonly sendsErrors: boolean;
  readonly isCancellable: boolean;
}

const MAX_REQUEST_ID_BYTES = 4096;

/** Makes the message for one reply of a handler: encoded, validated and passed through the middleware. */
export class ReplyEncoder {
  constructor(
    private readonly rules: ReplyRules,
    private readonly deps: RpcServerDeps,
  ) {}

  /** Throws, or rejects, when the reply cannot be sent as it is. */
  encode(delivery: Delivery, reply: Reply): OutgoingMessage | Promise<OutgoingMessage> {
    const { codecs, middleware } = this.deps;
    const { properties } = delivery.message;
    const dialect = speaksNest(delivery, this.rules.isNest) ? nestReplies : plainReplies;
    // With middleware, maxMessageBytes applies to what the middleware gives.
    const maxBytes = middleware.outgoing ? Infinity : codecs.maxBytes;
    const body = dialect.write(reply, codecs, this.rules.format, maxBytes);
    const validation = this.rules.check && reply.result && this.validate(body, dialect);
    return validation ? validation.then(() => this.build(properties, body)) : this.build(properties, body);
  }

  /** Addresses the reply and passes it through the `outgoing` middleware. Throws, or rejects, when that fails. */
  private build(request: MessageProperties, reply: ReplyBody): OutgoingMessage | Promise<OutgoingMessage> {
    const { clock, builder, timeoutMs } = this.deps;
    const { message, ready } = builder.reply(replyMessage(request, reply, clock));
    const finish = (): OutgoingMessage => {
      // After the middleware, which may replace the properties.
      echoIdBytes(request, message.properties);
      return message;
    };
    if (!ready) return finish();
    const late = (): never => {
      throw refusal('TIMEOUT', `the outgoing middleware did not finish the reply within ${timeoutMs} ms`);
    };
    return clock.within(ready, timeoutMs, late).then(finish);
  }

  /** A result is checked as its caller will read it, and sent as the handler gave it. */
  private validate({ body, contentType }: ReplyBody, dialect: ReplyDialect): Promise<unknown> | undefined {
    const { rules, deps } = this;
    try {
      const message = { exchange: '', routingKey: '', body, properties: { contentType } };
      const { result = { value: undefined } } = dialect.read(message, deps.codecs, rules.format);
      const checked = checkResult({ result }, message, rules, deps);
      return checked instanceof Promise ? checked.catch(refuse) : undefined;
    } catch (error) {
      return refuse(error);
    }
  }
}

function refuse(cause: unknown): never {
  throw new Error(`its result does not fit the contract: ${errorText(cause)}`, { cause });
}

function replyMessage(request: MessageProperties, reply: ReplyBody, clock: Clock): OutgoingMessage {
  const replyTo = cutToBytes(request.replyTo ?? '', MAX_SHORT_BYTES);
  const isDirect = isDirectReply(replyTo);
  const id = request.correlationId ?? request.messageId;
  const requestId = headerOf(request, Header.requestId);
  const echoed = typeof requestId === 'string' ? cutToBytes(requestId, MAX_REQUEST_ID_BYTES) : requestId;
  const isEchoed = typeof echoed === 'string' || typeof echoed === 'number';
  return {
    exchange: '',
    routingKey: replyTo,
    body: reply.body,
    // RabbitMQ 3 returns a mandatory direct reply even when it delivers it.
    mandatory: !isDirect,
    properties: {
      contentType: reply.contentType,
      headers: isEchoed ? { ...reply.headers, [Header.requestId]: echoed } : reply.headers,
      correlationId: id && cutToBytes(id, MAX_SHORT_BYTES),
      deliveryMode: isDirect ? 1 : 2,
      messageId: clock.newId(),
      timestamp: Math.floor(clock.now() / 1000),
    },
  };
}

export const INTERNAL: RemoteFailure = { code: 'INTERNAL', message: 'Internal error' };

interface HttpException extends Error {
  getStatus(): number;
  getResponse(): unknown;
}

/** The `RpcException` of `@nestjs/microservices`, which migrated code still throws. */
interface RpcException extends Error {
  getError(): unknown;
}

/** What a caller is told. An error that was not meant for it stays on this side. */
export function remoteFailureOf({ kind, error }: Failure): RemoteFailure {
  if (kind === 'malformed' || kind === 'invalid')
    return { code: 'INVALID_REQUEST', message: errorText(error) };
  if (kind === 'denied') return { code: 'DENIED', message: 'The request was denied' };
  if (kind === 'timeout') return { code: 'HANDLER_TIMEOUT', message: errorText(error) };
  if (kind === 'unhandled') return { code: 'NO_HANDLER', message: errorText(error) };
  if (error instanceof RpcError) return { code: error.code, message: error.message, details: error.details };
  if (isRpcException(error)) return fromRpcException(error);
  if (!isHttpException(error)) return INTERNAL;
  const response = error.getResponse();
  return {
    code: `HTTP_${error.getStatus()}`,
    message: error.message,
    details: isObject(response) ? response : undefined,
  };
}

export function isHttpException(error: unknown): error is HttpException {
  const { getStatus, getResponse } = (error ?? {}) as Partial<HttpException>;
  return error instanceof Error && typeof getStatus === 'function' && typeof getResponse === 'function';
}

export function isRpcException(error: unknown): error is RpcException {
  if (!(error instanceof Error) || typeof (error as Partial<RpcException>).getError !== 'function')
    return false;
  // One that wraps an error would show the caller that error's properties.
  return !((error as RpcException).getError() instanceof Error);
}

function fromRpcException(exception: RpcException): RemoteFailure {
  const stated = exception.getError();
  const details = isObject(stated) ? stated : undefined;
  const isCoded = typeof details?.code === 'string' || typeof details?.code === 'number';
  return { code: isCoded ? String(details?.code) : 'RPC_EXCEPTION', message: exception.message, details };
}

/** What `@nestjs/microservices` itself would send for this failure, if it has a form of its own. */
export function nestErrorOf({ kind, error }: Failure): unknown {
  if (kind !== 'error' || !isRpcException(error)) return undefined;
  const stated = error.getError();
  return typeof stated === 'object' && stated !== null ? stated : { status: 'error', message: stated };
}
