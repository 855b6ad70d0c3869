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
