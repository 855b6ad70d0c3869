import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { interrupted } from '../../poison/operation.js';
import { asciiJson, printable } from '../../primitives/logging/text.js';
import { ignore } from '../../primitives/waiting.js';

// All output passes through here and is escaped, so that no text from a message can control the terminal.

const TERMINAL_PROGRESS_MS = 250;
const LOGGED_PROGRESS_MS = 2000;
const CLEAR_LINE = '\r\x1b[K';
const writeOut = process.stdout.write.bind(process.stdout);
let isProgressShown = false;

// A reader that has gone, as `head` does, is reported to the writer. It must not end the process in mid-work.
process.stdout.on('error', ignore);
process.stderr.on('error', ignore);

const asText = (lines: readonly string[]): string => lines.map((line) => `${printable(line)}\n`).join('');

export function clearProgress(): void {
  if (isProgressShown) process.stderr.write(CLEAR_LINE);
  isProgressShown = false;
}

/** The result, on standard output. Resolves when it is written. */
export function print(lines: readonly string[]): Promise<void> {
  if (process.stdout.isTTY) clearProgress();
  return new Promise((resolve, reject) => {
    writeOut(asText(lines), (error) => (error ? reject(error) : resolve()));
  });
}

export function printJson(value: unknown): Promise<void> {
  const text = JSON.stringify(
    value,
    (_, item: unknown) => (typeof item === 'bigint' ? Number(item) : item),
    2,
  );
  return print(asciiJson(text).split('\n'));
}

/** Words for a person, on standard error. */
export function note(...lines: string[]): void {
  clearProgress();
  process.stderr.write(asText(lines));
}

/** Whether a person is there to answer a question. */
export const canAsk = (): boolean => process.stdin.isTTY && process.stderr.isTTY;

/** Asks on standard error. The end of the input is a no, and an interruption rejects. */
export async function confirm(question: string, signal: AbortSignal | undefined): Promise<boolean> {
  const input = createInterface({ input: process.stdin, terminal: false });
  process.stderr.write(`${printable(question)} [y/N] `);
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

/** Reports progress on standard error. Work that ends quickly shows none. */
export function progressReporter(): (progress: { read: number; total?: number }) => void {
  const everyMs = process.stderr.isTTY ? TERMINAL_PROGRESS_MS : LOGGED_PROGRESS_MS;
  let shownAt = performance.now();
  return ({ read, total }) => {
    if (performance.now() - shownAt < everyMs) return;
    shownAt = performance.now();
    const line = total === undefined ? `${read} lines read` : `${read} of ${total} messages read`;
    if (!process.stderr.isTTY) return note(line);
    process.stderr.write(CLEAR_LINE + line);
    isProgressShown = true;
  };
}

export async function flushed(): Promise<void> {
  await new Promise((resolve) => writeOut('', resolve));
  await new Promise((resolve) => process.stderr.write('', resolve));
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
