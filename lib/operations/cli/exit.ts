import { hasCode, isTransient, RabbitError } from '../../primitives/errors.js';

export const EXIT = { ok: 0, failed: 1, usage: 2, conflict: 3, attention: 4, interrupted: 130 } as const;

/** Ends the command with this message and exit code. */
export class CommandError extends Error {
  override readonly name: string = 'CommandError';

  constructor(
    message: string,
    readonly exitCode: number = EXIT.failed,
  ) {
    super(message);
  }
}

/** The command line is wrong, so nothing was done. */
export class UsageError extends CommandError {
  constructor(message: string) {
    super(message, EXIT.usage);
  }
}

/** Whether a command for several queues can go on with the next one after this error. */
export function concernsOneQueue(error: unknown): boolean {
  if (error instanceof CommandError) return true;
  return error instanceof RabbitError && !isTransient(error) && !hasCode(error, 'ABORTED', 'CLOSED');
}
