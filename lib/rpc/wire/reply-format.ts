import type { BodyCodecs, EncodedBody } from '../../messages/codecs/body-codecs.js';
import { type BodyFormat, isJsonType, JSON_TYPE, malformed, mediaType } from '../../messages/codecs/codec.js';
import type { PayloadReader } from '../../messages/contracts/payload-reader.js';
import { Header, type MessageHeaders, type WireMessage } from '../../messages/message.js';
import type { MiddlewareChain } from '../../messages/middleware-chain.js';
import { ownHeaders } from '../../messages/received-properties.js';
import type { RemoteFailure } from '../../primitives/errors.js';
import { isObject } from '../../primitives/option-parser.js';
import type { PublishingDeps } from '../../publishing/dispatcher.js';

/** One reply, in any dialect: a value, the end, both at once, or a failure. */
export interface Reply {
  readonly result?: { readonly value: unknown };
  readonly failure?: RemoteFailure;
  /** What a client of `@nestjs/microservices` gets in place of `failure`. */
  readonly nestError?: unknown;
  readonly isLast: boolean;
  /** The reply's place in a stream, from 0. */
  readonly sequence?: number;
}

export interface ReplyBody extends EncodedBody {
  readonly headers?: MessageHeaders;
}

interface ReplyFormat extends BodyFormat {
  /** The response is a `String`, which is written as JSON, and other servers may send the bare text. */
  readonly acceptsBareText?: boolean;
}

/** What a contract asks of a result. */
export interface ResultRules {
  readonly format: ReplyFormat;
  readonly check?: PayloadReader['check'];
}

export interface ReplyDialect {
  write(reply: Reply, codecs: BodyCodecs, format: ReplyFormat, maxBytes: number): ReplyBody;
  /** Throws an `UnreadableError`. The caller applies `maxMessageBytes`, since middleware may give a larger body. */
  read(message: WireMessage, codecs: BodyCodecs, format: ReplyFormat): Reply;
}

/** What both sides of a call work with. The publisher's `bufferLimit` also bounds each buffer of replies. */
export interface ReplyDeps extends Omit<PublishingDeps, 'sender'> {
  readonly codecs: BodyCodecs;
  readonly middleware: MiddlewareChain;
  readonly redactPayload: boolean;
}

/** What a buffered value is taken to cost besides its body, so that a cap on bytes also bounds tiny values. */
export const VALUE_OVERHEAD_BYTES = 128;

const AS_JSON: BodyFormat = { contentType: JSON_TYPE };
const NEST_ERROR_KEYS: readonly string[] = ['status', 'code', 'message', 'details'];

export const plainReplies: ReplyDialect = {
  write({ result, failure, sequence }, codecs, format, maxBytes) {
    const place = sequence === undefined ? undefined : { [Header.rpcSeq]: sequence };
    if (result) {
      const isNatural = result.value instanceof Uint8Array || format.codecs !== undefined;
      const contentType = format.contentType ?? (isNatural ? undefined : JSON_TYPE);
      const encoded = codecs.encode(result.value, contentType, format, maxBytes);
      return place ? { headers: place, ...encoded } : encoded;
    }
    const headers = { ...place, [Header.rpcStatus]: failure ? 'error' : 'end' };
    return { ...codecs.encode(failure && { error: failure }, undefined, AS_JSON, maxBytes), headers };
  },

  read(message, codecs, format) {
    const { [Header.rpcStatus]: status, [Header.rpcSeq]: place } = ownHeaders(message.properties);
    const sequence = place === undefined ? undefined : Number(place);
    if (status === 'end') return { isLast: true, sequence };
    if (status !== 'error') {
      const result = { value: decodeResult(message, codecs, format) };
      return { result, isLast: sequence === undefined, sequence };
    }
    const { error } = (decode(message, codecs, AS_JSON) ?? {}) as { error?: unknown };
    if (!isObject(error)) throw malformed('the error reply has no { error } in its body');
    return { failure: asRemoteFailure(error, error.details), isLast: true, sequence };
  },
};

/** The replies of `@nestjs/microservices`, whose client misreads any key besides these three. */
export const nestReplies: ReplyDialect = {
  write({ result, failure, nestError, isLast }, codecs, _format, maxBytes) {
    // An envelope with none of the three keys would be taken for the result itself.
    const noError = result?.value === undefined && !isLast ? null : undefined;
    const err = failure ? (nestError ?? { status: 'error', ...failure }) : noError;
    const envelope = { err, response: result?.value, isDisposed: isLast || undefined };
    return codecs.encode(envelope, undefined, AS_JSON, maxBytes);
  },

  read(message, codecs) {
    const reply = decode(message, codecs, AS_JSON);
    if (!isObject(reply)) throw malformed('the reply is not an envelope of @nestjs/microservices');
    const { err, response, isDisposed } = reply;
    if (err !== undefined && err !== null) {
      const stated: Record<string, unknown> = isObject(err) ? err : { message: err };
      // An RpcException may hold any object, and the caller needs all of it.
      const isCustom =
        Object.keys(stated).some((key) => !NEST_ERROR_KEYS.includes(key)) ||
        (stated.status ?? 'error') !== 'error';
      return { failure: asRemoteFailure(stated, isCustom ? stated : stated.details), isLast: true };
    }
    const isLast = isDisposed === true;
    return { result: response === undefined && isLast ? undefined : { value: response }, isLast };
  },
};

/** Gives the schema's output for a reply's result, or a promise of it. Fails with an `UnreadableError`. */
export function checkResult(
  { result }: Pick<Reply, 'result'>,
  { body, properties }: WireMessage,
  { check, format }: ResultRules,
  { codecs, redactPayload }: ReplyDeps,
): unknown {
  if (!result || !check) return result?.value;
  return check(result.value, redactPayload, codecs.jsonReader(result.value, body, properties, format));
}

function decode({ body, properties }: WireMessage, codecs: BodyCodecs, format: BodyFormat): unknown {
  return codecs.decode(body, properties, format, Math.max(codecs.maxBytes, body.length));
}

/** A `String` that is not labelled as JSON is a JSON string if it reads as one, as golevelup sends it, else the text. */
function decodeResult(message: WireMessage, codecs: BodyCodecs, format: ReplyFormat): unknown {
  if (!format.acceptsBareText || isJsonType(mediaType(message.properties.contentType ?? '')))
    return decode(message, codecs, format);
  try {
    const value = decode(message, codecs, format);
    if (typeof value === 'string') return value;
  } catch {
    // If the body is not text either, the next step says so.
  }
  return decode(message, codecs, { form: 'text' });
}

function asRemoteFailure({ code, message }: Record<string, unknown>, details: unknown): RemoteFailure {
  return {
    code: typeof code === 'string' || typeof code === 'number' ? String(code) : 'INTERNAL',
    message: typeof message === 'string' ? message : 'The handler failed',
    ...(details !== undefined && { details }),
  };
}

/** A reply is JSON even when it is a string, so a `String` schema must not ask for the bare text. */
export function replyFormat(format: BodyFormat): ReplyFormat {
  return format.form === 'text' && format.contentType === undefined
    ? { codecs: format.codecs, acceptsBareText: true }
    : format;
}
