import { brand } from './both-builds.js';

export type RabbitErrorCode =
  | 'CONFIG'
  | 'ACCESS_REFUSED'
  | 'UNREACHABLE'
  | 'TOPOLOGY_CONFLICT'
  | 'NOT_FOUND'
  | 'PRECONDITION_FAILED'
  | 'UNROUTABLE'
  | 'EXCHANGE_NOT_FOUND'
  | 'NACKED'
  | 'TOO_LARGE'
  | 'INVALID_MESSAGE'
  | 'BUFFER_FULL'
  | 'TIMEOUT'
  | 'ABORTED'
  | 'CLOSED'
  | 'NO_RESPONDER'
  | 'RPC_TIMEOUT'
  | 'CONNECTION_LOST'
  | 'INVALID_REPLY'
  | 'REMOTE_ERROR'
  | 'DATABASE'
  | 'TRANSACTION_ENDED';

/** What an RPC handler reported. */
export interface RemoteFailure {
  readonly code: string;
  readonly message: string;
  readonly details?: unknown;
}

/**
 * Every failure of this library. The error never holds a password, and quotes part of a payload only with
 * `redactPayload: false`.
 */
export class RabbitError extends Error {
  override readonly name: string = 'RabbitError';
  readonly code: RabbitErrorCode;
  /** Set when a publish or a call fails. When `false`, the message never appears in any queue. */
  declare readonly maybeDelivered?: boolean;
  /** Set when `code` is `REMOTE_ERROR`. */
  declare readonly remote?: RemoteFailure;

  constructor(
    code: RabbitErrorCode,
    message: string,
    details: { cause?: unknown; maybeDelivered?: boolean; remote?: RemoteFailure } = {},
  ) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.code = code;
    if (details.maybeDelivered !== undefined) this.maybeDelivered = details.maybeDelivered;
    if (details.remote !== undefined) this.remote = details.remote;
  }
}
brand(RabbitError, 'RabbitError');

/** Thrown by an RPC handler to give its caller a code, a message and details, as `error.remote`. */
export class RpcError extends Error {
  override readonly name: string = 'RpcError';

  constructor(
    readonly code: string,
    message: string,
    readonly details?: unknown,
  ) {
    super(message);
  }
}
brand(RpcError, 'RpcError');

/** A guard said no. That is final: the message is never retried. */
export class DeniedError extends Error {
  override readonly name: string = 'DeniedError';
}
brand(DeniedError, 'DeniedError');

/** A body that does not decode (`malformed`), does not fit its schema (`invalid`), or has too new a version (`unhandled`). */
export class UnreadableError extends Error {
  override readonly name: string = 'UnreadableError';

  constructor(
    readonly reason: 'malformed' | 'invalid' | 'unhandled',
    message: string,
  ) {
    super(message);
  }
}
brand(UnreadableError, 'UnreadableError');

export function hasCode(error: unknown, ...codes: RabbitErrorCode[]): boolean {
  return error instanceof RabbitError && codes.includes(error.code);
}

/** For `catch`: an error with such a code gives `undefined`, and any other is thrown again. */
export function unless(...codes: RabbitErrorCode[]): (error: unknown) => undefined {
  return (error) => {
    if (!hasCode(error, ...codes)) throw error;
  };
}

/** Whether the same operation may succeed once the broker answers again. */
export function isTransient(error: unknown): boolean {
  return hasCode(error, 'CONNECTION_LOST', 'TIMEOUT', 'UNREACHABLE');
}

/** A message that was turned down before any of it was written. */
export function refusal(code: RabbitErrorCode, message: string, cause?: unknown): RabbitError {
  return new RabbitError(code, message, { cause, maybeDelivered: false });
}

/** A message's properties cannot span frames, so the connection's frame size limits them. */
export class HeadersTooLargeError extends RabbitError {
  constructor(readonly frameBytes: number) {
    const message = `The headers do not fit the connection's frame size of ${frameBytes} bytes`;
    super('TOO_LARGE', message, { maybeDelivered: false });
  }
}

export function configError(problems: readonly string[]): RabbitError {
  const list = problems.map((problem) => `\n  - ${problem}`).join('');
  return new RabbitError('CONFIG', `The RabbitMQ configuration cannot be used:${list}`);
}

/** The text of anything that can be thrown. An object that is no error may be a payload, so it is not shown. */
export function errorText(error: unknown): string {
  try {
    if (typeof error === 'string') return error;
    if (typeof error !== 'object' || error === null) return String(error);
    if (error instanceof AggregateError && error.message === '')
      return error.errors.map(errorText).join('; ');
    const { message, name } = error as Partial<Error>;
    if (typeof message === 'string' && message !== '') return message;
    return typeof name === 'string' && error instanceof Error
      ? name
      : 'a value that is not an Error was thrown';
  } catch {
    return 'an error that cannot be read was thrown';
  }
}

/** For an error or a value that nobody needs. */
export function ignore(): void {}
