import { closeSync, openSync, readSync, writeSync } from 'node:fs';
import { StringDecoder } from 'node:string_decoder';

/** What every app writes about itself. Times are milliseconds on the machine's monotonic clock. */
export type AppEntry =
  | { is: 'notice'; at: number; type: string; role?: string }
  | { is: 'memory'; rss: number }
  /** The memory that is left after a full garbage collection. */
  | { is: 'retained'; bytes: number; rss: number }
  | { is: 'ready' }
  /** The app has sent what it was asked to, and stopped. */
  | { is: 'rested' };

/** The same clock in every process. It is never set back, and counts microseconds, so two events rarely tie. */
export function now(): number {
  return Number(process.hrtime.bigint() / 1000n) / 1000;
}

/** The kernel has each entry when the returned function ends, so it survives SIGKILL. */
export function journalWriter<Entry>(file: string): (entry: Entry) => void {
  const descriptor = openSync(file, 'a');
  return (entry) => void writeSync(descriptor, `${JSON.stringify(entry)}\n`);
}

/** Follows a journal while it is being written. */
export class JournalReader<Entry> {
  private readonly descriptor: number;
  private readonly chunk = Buffer.alloc(1 << 16);
  private readonly decoder = new StringDecoder();
  private rest: string = '';

  constructor(file: string) {
    this.descriptor = openSync(file, 'a+');
  }

  /** The complete lines that were added since the last call. */
  *newEntries(): Generator<Entry> {
    for (let size; (size = readSync(this.descriptor, this.chunk)) > 0;) {
      const lines = (this.rest + this.decoder.write(this.chunk.subarray(0, size))).split('\n');
      this.rest = lines.pop()!;
      for (const line of lines) yield JSON.parse(line) as Entry;
    }
  }

  close(): void {
    closeSync(this.descriptor);
  }
}
