import type { BodyCodecs } from '../../codecs/body-codecs.js';
import { type BodyFormat, JSON_TYPE } from '../../codecs/codec.js';
import { type RemoteFailure, UnreadableError } from '../../message/errors.js';
import { Header } from '../../message/header-names.js';
import type { MessageHeaders, WireMessage } from '../../message/message.js';
import { isObject } from '../../options/option-parser.js';

/** One reply, in any dialect: a value, the end, both at once, or a failure. */
export interface Reply {
  readonly result?: { readonly value: unknown };
  readonly failure?: RemoteFailure;
  /** What a client of `@nestjs/microservices` gets in place of `failure`. */
  readonly nestError?: unknown;
  readonly isLast: boolean;
  /** Its place in a stream, from 0. */
  readonly sequence?: number;
}

export interface ReplyBody {
  readonly body: Buffer;
  readonly contentType: string;
  readonly headers?: MessageHeaders;
}

export interface ReplyDialect {
  write(reply: Reply, codecs: BodyCodecs, format: BodyFormat): ReplyBody;
  /** Throws an `UnreadableError`. */
  read(message: WireMessage, codecs: BodyCodecs, format: BodyFormat): Reply;
}

const AS_JSON: BodyFormat = { contentType: JSON_TYPE };
const NEST_ERROR_KEYS: readonly string[] = ['status', 'code', 'message', 'details'];

export const plainReplies: ReplyDialect = {
  write({ result, failure, sequence }, codecs, format) {
    const place = sequence === undefined ? undefined : { [Header.rpcSeq]: sequence };
    if (result) {
      const isNatural = result.value instanceof Uint8Array || format.codecs !== undefined;
      const encoded = codecs.encode(
        result.value,
        format.contentType ?? (isNatural ? undefined : JSON_TYPE),
        format,
      );
      return place ? { ...encoded, headers: place } : encoded;
    }
    const headers = { ...place, [Header.rpcStatus]: failure ? 'error' : 'end' };
    return { ...codecs.encode(failure && { error: failure }, undefined, AS_JSON), headers };
  },

  read({ body, properties }, codecs, format) {
    const status = properties.headers?.[Header.rpcStatus];
    const place = properties.headers?.[Header.rpcSeq];
    const sequence = place === undefined ? undefined : Number(place);
    if (status === 'end') return { isLast: true, sequence };
    if (status !== 'error') {
      return {
        result: { value: codecs.decode(body, properties, format) },
        isLast: sequence === undefined,
        sequence,
      };
    }
    const { error } = (codecs.decode(body, properties, AS_JSON) ?? {}) as { error?: unknown };
    if (!isObject(error))
      throw new UnreadableError('malformed', 'the error reply has no { error } in its body');
    return { failure: asRemoteFailure(error, error.details), isLast: true, sequence };
  },
};

/** The replies of `@nestjs/microservices`. Its client misreads any key besides these three. */
export const nestReplies: ReplyDialect = {
  write({ result, failure, nestError, isLast }, codecs) {
    // An envelope with none of the three keys would be taken for the result itself.
    const noError = result?.value === undefined && !isLast ? null : undefined;
    const err = failure ? (nestError ?? { status: 'error', ...failure }) : noError;
    return codecs.encode(
      { err, response: result?.value, isDisposed: isLast || undefined },
      undefined,
      AS_JSON,
    );
  },

  read({ body, properties }, codecs) {
    const reply = codecs.decode(body, properties, AS_JSON);
    if (!isObject(reply))
      throw new UnreadableError('malformed', 'the reply is not an envelope of @nestjs/microservices');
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

function asRemoteFailure({ code, message }: Record<string, unknown>, details: unknown): RemoteFailure {
  return {
    code: typeof code === 'string' || typeof code === 'number' ? String(code) : 'INTERNAL',
    message: typeof message === 'string' ? message : 'The handler failed',
    ...(details !== undefined && { details }),
  };
}

/** A reply is JSON even when it is a string, so a `String` schema must not ask for the bare text. */
export function replyFormat(format: BodyFormat): BodyFormat {
  return format.form === 'text' && format.contentType === undefined ? { codecs: format.codecs } : format;
}
