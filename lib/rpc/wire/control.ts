import { DIRECT_REPLY_TO } from '../../broker/port.js';
import {
  Header,
  type MessageHeaders,
  type MessageProperties,
  type OutgoingMessage,
} from '../../messages/message.js';
import { isDirectReply } from './direct-replies.js';

/**
 * Other versions and other clients read these names, so they never change.
 *
 * A request whose `replyTo` is the direct reply address offers control messages with three headers:
 * - `X-Rpc-Control` is the request's own `correlationId`. With any other value, all three are ignored.
 * - `X-Rpc-Timeout` is the milliseconds without a keep-alive after which the server gives the call up.
 * - `X-Rpc-Window`, for flow control, is how many values the server may send before the first credit.
 *
 * A control message has an empty body, goes through the default exchange, and skips middleware. Its `X-Rpc-Status` is:
 * - `open`, from the server, before any reply and with the request's `correlationId`. `replyTo` is the server's own
 *   direct reply address, `messageId` names this run, `X-Rpc-Queue` names its queue if an exchange routed the request,
 *   and `X-Rpc-Seq` counts the values sent so far.
 * - `keep-alive`, from the caller to that address, with that `messageId` as `correlationId`, every third of
 *   `X-Rpc-Timeout`. With flow control, `X-Rpc-Credit` is how many values may be sent in all. A failure needs no credit.
 * - `cancel`, from the caller and addressed in the same way. The server aborts the handler, acks the request and sends
 *   no reply. With `X-Rpc-Reason: timeout`, it treats the handler as timed out instead.
 *
 * The server opens again when it has lost its channel, and so does the next server when the broker delivers the request
 * again. The caller goes on if `X-Rpc-Seq` equals the number of values that it has, and otherwise fails with
 * `CONNECTION_LOST`. It answers the opening of a call that has ended with `cancel`.
 */
export const CallHeader = {
  control: 'X-Rpc-Control',
  timeout: 'X-Rpc-Timeout',
  window: 'X-Rpc-Window',
  credit: 'X-Rpc-Credit',
  reason: 'X-Rpc-Reason',
  timeLeft: 'X-Rpc-Time-Left',
  deadline: 'X-Rpc-Deadline',
  queue: 'X-Rpc-Queue',
  gather: 'X-Rpc-Gather',
  responder: 'X-Rpc-Responder',
} as const;

/** The fanout exchange through which a gather reaches each instance that serves this queue with `broadcast`. */
export function broadcastExchange(queue: string): string {
  return `${queue}.broadcast`;
}

/** What a caller that understands control messages states in its request. */
export interface ControlOffer {
  /** The server gives the call up when it has not heard from the caller for this long. */
  readonly timeoutMs: number;
  /** How many values the server may send before the first credit. `undefined` means no flow control. */
  readonly window: number | undefined;
}

/** Where a caller reaches the server that runs its request. */
export interface ServerHandle {
  readonly address: string;
  /** The server's own id for this run of the request. */
  readonly id: string;
}

/** The server's first message, which is sent again when the server's address changes. */
export interface Opening extends ServerHandle {
  /** How many values the server has sent before this opening. */
  readonly sequence: number;
  /** The server's queue, if an exchange routed the request and so may have given it to others. Older servers do not say. */
  readonly queue: string | undefined;
}

/** A keep-alive with a `limit` is a credit: the server may send that many values in all. */
export type CallerMessage =
  | { readonly type: 'cancel'; readonly isTimeout: boolean }
  | { readonly type: 'keep-alive'; readonly limit: number | undefined };

const NO_BODY = Buffer.alloc(0);

/**
 * The offer repeats the request's correlation id. A service that copies the headers of one request into another
 * therefore makes no offer for a client that would take the opening for a result.
 */
export function offerHeaders(callId: string, { timeoutMs, window }: ControlOffer): MessageHeaders {
  const headers = { [CallHeader.control]: callId, [CallHeader.timeout]: timeoutMs };
  return window === undefined ? headers : { ...headers, [CallHeader.window]: window };
}

export function readOffer(request: MessageProperties, headers: MessageHeaders): ControlOffer | undefined {
  const offered = headers[CallHeader.control];
  if (offered === undefined || offered !== request.correlationId) return undefined;
  const timeoutMs = positiveInteger(headers[CallHeader.timeout]);
  if (timeoutMs === undefined || !isDirectReply(request.replyTo ?? '')) return undefined;
  return { timeoutMs, window: positiveInteger(headers[CallHeader.window]) };
}

/** The broker replaces the opening's `replyTo` with the address of the channel that it is written on. */
export function openingMessage(
  request: MessageProperties,
  { id, sequence, queue }: Omit<Opening, 'address'>,
): OutgoingMessage {
  return controlMessage(request.replyTo ?? '', {
    correlationId: request.correlationId,
    messageId: id,
    replyTo: DIRECT_REPLY_TO,
    headers: {
      [Header.rpcStatus]: 'open',
      [Header.rpcSeq]: sequence,
      ...(queue && { [CallHeader.queue]: queue }),
    },
  });
}

export function readOpening({ replyTo, messageId, headers }: MessageProperties): Opening | undefined {
  if (replyTo === undefined || headers?.[Header.rpcStatus] !== 'open') return undefined;
  if (messageId === undefined || !isDirectReply(replyTo)) return undefined;
  const queue = headers[CallHeader.queue];
  const sequence = Number(headers[Header.rpcSeq] ?? 0);
  return { address: replyTo, id: messageId, sequence, queue: typeof queue === 'string' ? queue : undefined };
}

export function callerMessage({ address, id }: ServerHandle, message: CallerMessage): OutgoingMessage {
  const headers: MessageHeaders = { [Header.rpcStatus]: message.type };
  if (message.type === 'keep-alive' && message.limit !== undefined)
    headers[CallHeader.credit] = message.limit;
  if (message.type === 'cancel' && message.isTimeout) headers[CallHeader.reason] = 'timeout';
  return controlMessage(address, { correlationId: id, headers });
}

export function readCallerMessage({ headers }: MessageProperties): CallerMessage | undefined {
  const type = headers?.[Header.rpcStatus];
  if (type === 'cancel') return { type, isTimeout: headers?.[CallHeader.reason] === 'timeout' };
  return type === 'keep-alive' ? { type, limit: positiveInteger(headers?.[CallHeader.credit]) } : undefined;
}

/** Reads a header that another client may have written as text. */
export function positiveInteger(header: unknown): number | undefined {
  const value = typeof header === 'string' ? Number(header) : header;
  return typeof value === 'number' && Number.isSafeInteger(value) && value > 0 ? value : undefined;
}

function controlMessage(address: string, properties: MessageProperties): OutgoingMessage {
  return { exchange: '', routingKey: address, body: NO_BODY, properties, mandatory: false };
}
