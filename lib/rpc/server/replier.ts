import type { Delivery } from '../../consuming/channel/delivery.js';
import type { Failure } from '../../consuming/handlers/handler.js';
import { Header, type MessageProperties, type OutgoingMessage } from '../../messages/message.js';
import { echoIdBytes, headerOf } from '../../messages/received-properties.js';
import type { Clock } from '../../primitives/clock.js';
import { errorText, refusal, type RemoteFailure, RpcError } from '../../primitives/errors.js';
import { cutToBytes, MAX_SHORT_BYTES } from '../../primitives/logging/text.js';
import { isObject } from '../../primitives/option-parser.js';
import type { BufferLimit } from '../../publishing/sending/pending-publish.js';
import type { Sender } from '../../publishing/sending/sender.js';
import { CallHeader } from '../wire/control.js';
import { type DirectWriter, isDirectReply } from '../wire/direct-replies.js';
import {
  checkResult,
  nestReplies,
  plainReplies,
  type Reply,
  type ReplyBody,
  type ReplyDeps,
  type ReplyDialect,
  type ResultRules,
  VALUE_OVERHEAD_BYTES,
} from '../wire/reply-format.js';
import type { ControlChannel } from './open-call.js';
import { isGathered, speaksNest } from './request-terms.js';

/** What the RPC handlers of one connection work with. */
export interface RpcServerDeps extends ReplyDeps {
  /** Sends the replies that go to a queue. */
  readonly confirmed: Sender;
  readonly writer: DirectWriter;
  /** Writes the replies of cancellable calls, which must stay in order with their control messages. */
  readonly controlChannel: ControlChannel;
}

/** How much may be unwritten for requests that are already acked. More would cost memory and gain no speed. */
const MAX_AHEAD = { count: 1000, bytes: 4 * 1024 * 1024 };

/**
 * Whether the request may be acked before this reply is written. When it may not, the request keeps its slot,
 * so a slow link or an alarm stops new work instead of filling the memory with replies.
 */
export function canRunAhead(deps: RpcServerDeps, { routingKey, body }: OutgoingMessage): boolean {
  const { writer, controlChannel, bufferLimit } = deps;
  const count = writer.unwritten.count + controlChannel.writer.unwritten.count;
  const bytes = writer.unwritten.bytes + controlChannel.writer.unwritten.bytes + body.length;
  return (
    isDirectReply(routingKey) &&
    count < Math.min(MAX_AHEAD.count, bufferLimit.maxCount) &&
    bytes <= Math.min(MAX_AHEAD.bytes, bufferLimit.maxBytes)
  );
}

/** Counts the values that one request has been sent, and decides how many more may wait. */
export class ReplyStream {
  /** The sequence number of the next reply. */
  sentCount: number = 0;
  /** The last reply is on its way, so a value that was still being prepared must not follow it. */
  isEnded: boolean = false;
  private sentBytes: number = 0;

  constructor(
    private readonly bufferLimit: BufferLimit,
    private readonly hasFlowControl: boolean,
  ) {}

  sent(bytes: number): void {
    this.sentCount++;
    this.sentBytes += bytes;
  }

  /** The broker never got the last value, so the failure that follows takes its sequence number. */
  unsent(bytes: number): void {
    this.sentCount--;
    this.sentBytes -= bytes;
  }

  /**
   * The failure of a stream whose observable has this many values waiting, if they are too many. The values are not encoded
   * yet, so each is taken to have the mean size of those sent. Without flow control no reader holds the stream up, so
   * a burst of any length, as from an array, is let through.
   */
  overflow(waitingCount: number): RpcError | undefined {
    const { maxCount: maxBuffered, maxBytes: maxBufferedBytes } = this.bufferLimit;
    const meanBytes = this.sentCount === 0 ? 0 : this.sentBytes / this.sentCount + VALUE_OVERHEAD_BYTES;
    const isTooMany = this.hasFlowControl && waitingCount > maxBuffered;
    if (!isTooMany && waitingCount * meanBytes <= maxBufferedBytes) return undefined;
    const cap = isTooMany ? `maxBuffered is ${maxBuffered}` : `maxBufferedBytes is ${maxBufferedBytes}`;
    const backlog = `the handler's observable is ${waitingCount} values ahead of the caller, and ${cap}`;
    return new RpcError('STREAM_OVERFLOW', `${backlog}; return an async iterable, which can be slowed`);
  }
}

export interface ReplyRules extends ResultRules {
  readonly isNest: boolean;
  readonly sendsErrors: boolean;
  readonly isCancellable: boolean;
  /** Names the handler's queue to a gather, which takes one answer for each name. */
  readonly responder: string;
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
    const written = dialect.write(reply, codecs, this.rules.format, maxBytes);
    const body = isGathered(delivery)
      ? { ...written, headers: { ...written.headers, [CallHeader.responder]: this.rules.responder } }
      : written;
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
