import { once } from 'node:events';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import type { Transport } from '../../broker/port.js';
import { interrupted } from '../../poison/operation.js';
import type { Clock } from '../../primitives/clock.js';
import { hasCode, isTransient, RabbitError } from '../../primitives/errors.js';
import { asciiJson, printable } from '../../primitives/logging/text.js';

interface Output {
  readonly isTTY?: boolean;
  write(text: string, written?: (error?: Error | null) => void): unknown;
}

/** What the command gets from its caller: the `warren` executable, or a test. */
export interface Shell {
  readonly env: NodeJS.ProcessEnv;
  readonly stdin: Readable & { readonly isTTY?: boolean };
  readonly stdout: Output;
  readonly stderr: Output;
  readonly clock: Clock;
  readonly transport: Transport;
  /**
   * Gives the signal by which the user stops the work in order. The command asks for it when such work starts, so
   * until then Ctrl+C can simply end the process.
   */
  interruption(): AbortSignal;
}

const TERMINAL_PROGRESS_MS = 250;
const LOGGED_PROGRESS_MS = 2000;
const CLEAR_LINE = '\r\x1b[K';

const asText = (lines: readonly string[]): string => lines.map((line) => `${printable(line)}\n`).join('');

/** One run of the command. Its output is escaped, so that no text from a message can control the terminal. */
export class Invocation {
  private isProgressShown: boolean = false;

  constructor(readonly shell: Shell) {}

  /** Whether a person is there to answer a question. */
  get canAsk(): boolean {
    return Boolean(this.shell.stdin.isTTY && this.shell.stderr.isTTY);
  }

  /** Writes the result to standard output, and resolves when it is written. */
  print(lines: readonly string[]): Promise<void> {
    const { stdout } = this.shell;
    if (stdout.isTTY) this.clearProgress();
    return new Promise((resolve, reject) => {
      stdout.write(asText(lines), (error) => (error ? reject(error) : resolve()));
    });
  }

  printJson(value: unknown): Promise<void> {
    const text = JSON.stringify(
      value,
      (_, item: unknown) => (typeof item === 'bigint' ? Number(item) : item),
      2,
    );
    return this.print(asciiJson(text).split('\n'));
  }

  /** Writes words for a person to standard error. */
  note(...lines: string[]): void {
    this.clearProgress();
    this.shell.stderr.write(asText(lines));
  }

  /** Asks on standard error. The end of the input is a no, and an interruption rejects. */
  async confirm(question: string, signal: AbortSignal | undefined): Promise<boolean> {
    const input = createInterface({ input: this.shell.stdin, terminal: false });
    this.shell.stderr.write(`${printable(question)} [y/N] `);
    try {
      const ended = once(input, 'close').then(() => ['']);
      const [answer] = (await Promise.race([once(input, 'line', { signal }), ended])) as [string];
      return /^\s*y(es)?\s*$/i.test(answer);
    } catch (error) {
      throw signal?.aborted ? interrupted(signal) : error;
    } finally {
      input.close();
    }
  }

  /** The shell's signal. When it aborts, the user is told why the command goes on for a moment. */
  interruption(): AbortSignal {
    const signal = this.shell.interruption();
    signal.addEventListener('abort', () =>
      this.note('Stopping, and putting the rest back in order. Interrupt again to stop at once.'),
    );
    return signal;
  }

  /** Reports progress on standard error. Work that ends quickly shows none. */
  progressReporter(): (progress: { read: number; total?: number }) => void {
    const { stderr, clock } = this.shell;
    const everyMs = stderr.isTTY ? TERMINAL_PROGRESS_MS : LOGGED_PROGRESS_MS;
    let shownAt = clock.elapsed();
    return ({ read, total }) => {
      if (clock.elapsed() - shownAt < everyMs) return;
      shownAt = clock.elapsed();
      const line = total === undefined ? `${read} lines read` : `${read} of ${total} messages read`;
      if (!stderr.isTTY) return this.note(line);
      stderr.write(CLEAR_LINE + line);
      this.isProgressShown = true;
    };
  }

  clearProgress(): void {
    if (this.isProgressShown) this.shell.stderr.write(CLEAR_LINE);
    this.isProgressShown = false;
  }
}

/** Aligns rows in columns. The first row is the heading. */
export function table(rows: readonly (readonly string[])[]): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths = (cells[0] ?? []).map((_, column) =>
    cells.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0),
  );
  return cells.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join('  ')
      .trimEnd(),
  );
}

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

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
