import type { Failure } from '../../consuming/handlers/handler.js';
import { type RemoteFailure, RpcError } from '../../primitives/errors.js';
import { isObject } from '../../messages/options/option-parser.js';
import { errorText } from '../../primitives/logging/text.js';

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
