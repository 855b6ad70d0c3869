import { errorText } from '../../../primitives/logging/text.js';
import { RabbitError, type RabbitErrorCode } from '../../../primitives/errors.js';
import type { Failure } from './protocol.js';

/** Ends a request with this HTTP status. */
export class Refusal extends Error {
  override readonly name: string = 'Refusal';

  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

const STATUS_OF: Partial<Record<RabbitErrorCode, number>> = {
  CONFIG: 400,
  INVALID_MESSAGE: 400,
  NOT_FOUND: 404,
  PRECONDITION_FAILED: 409,
};

export function failureOf(error: unknown): Failure & { readonly status: number } {
  const message = errorText(error);
  if (error instanceof Refusal) return { status: error.status, code: error.code, message };
  if (error instanceof RabbitError)
    return { status: STATUS_OF[error.code] ?? 503, code: error.code, message };
  return { status: 500, code: 'FAILED', message };
}
