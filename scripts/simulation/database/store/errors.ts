/** An error of the server or of a connection, with the cause by which a client tells them apart. */
export class DatabaseFailure extends Error {
  constructor(
    readonly kind: 'conflict' | 'lock-timeout' | 'read-only' | 'lost' | 'silent' | 'refused',
    message: string,
  ) {
    super(message);
  }
}

export function isFailure(error: unknown, ...kinds: DatabaseFailure['kind'][]): error is DatabaseFailure {
  return error instanceof DatabaseFailure && kinds.includes(error.kind);
}

export const connectionLost = (): DatabaseFailure =>
  new DatabaseFailure('lost', 'Connection terminated unexpectedly');
