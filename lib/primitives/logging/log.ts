import { BUILT_IN_REDACTOR, type Redactor } from './redactor.js';
import { printable, stackFrames } from './text.js';

/** The part of Nest's `Logger` that the library writes to. */
export interface LogSink {
  log(line: string): void;
  warn(line: string): void;
  error(line: string, stack?: string): void;
}

const MAX_LINE_BYTES = 4096;

/** Lines quote ids, keys and errors that came from messages, so each is masked, escaped and cut here. */
export class Log {
  constructor(
    private readonly sink: LogSink,
    /** Also masks the error text that goes elsewhere than to the log. */
    readonly redactor: Redactor = BUILT_IN_REDACTOR,
  ) {}

  info(line: string): void {
    this.write('log', line);
  }

  warn(line: string): void {
    this.write('warn', line);
  }

  error(line: string, cause?: unknown): void {
    const stack = stackFrames(cause);
    if (stack === undefined) this.write('error', line);
    else this.write('error', line, stack);
  }

  private write(level: keyof LogSink, line: string, ...stack: [stack?: string]): void {
    const safe = printable(this.redactor.excerpt(line, MAX_LINE_BYTES));
    try {
      (this.sink as Record<keyof LogSink, LogSink['error']>)[level](safe, ...stack);
    } catch {
      // Lines are written in the middle of settling and reconnecting, which a broken logger must not stop.
    }
  }
}
