import { createReadStream, createWriteStream } from 'node:fs';
import { mkdtemp, readFile, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { errorText } from '../../primitives/logging/text.js';
import { CommandError } from './exit.js';

const cannotRead =
  (path: string) =>
  (error: unknown): never => {
    throw new CommandError(`cannot read ${path}: ${errorText(error)}`);
  };

/** A whole file, or standard input for `-`. */
export function readBytes(path: string): Promise<Buffer> {
  return (path === '-' ? buffer(process.stdin) : readFile(path)).catch(cannotRead(path));
}

/** The text of a file as an editor saved it, without its byte-order mark, or `undefined` if it is not Unicode. */
export function savedText(bytes: Buffer): string | undefined {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

/** Lets `work` read the lines more than once. Standard input (`-`) and pipes are first kept in a temporary file. */
export async function readingFrom<T>(
  path: string,
  work: (lines: () => AsyncIterable<string>) => Promise<T>,
): Promise<T> {
  if (path !== '-' && (await stat(path).catch(cannotRead(path))).isFile()) return work(() => linesOf(path));
  const folder = await mkdtemp(join(tmpdir(), 'warren-'));
  try {
    const kept = join(folder, 'input');
    const source = path === '-' ? process.stdin : createReadStream(path);
    await pipeline(source, createWriteStream(kept)).catch(cannotRead(path));
    return await work(() => linesOf(kept));
  } finally {
    await rm(folder, { recursive: true });
  }
}

async function* linesOf(path: string): AsyncIterable<string> {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  let rest = '';
  let endsInReturn = false;
  for await (const chunk of createReadStream(path) as AsyncIterable<Buffer>) {
    decoder ??= new TextDecoder(encodingOf(chunk));
    const text: string = decoder.decode(chunk, { stream: true });
    const [first = '', ...others] = (endsInReturn ? text.replace(/^\n/, '') : text).split(/\r\n?|\n/);
    endsInReturn = text.endsWith('\r');
    const lines = [rest + first, ...others];
    rest = lines.pop() ?? '';
    yield* lines;
  }
  yield rest + (decoder?.decode() ?? '');
}

/** Windows PowerShell saves redirected output as UTF-16. */
function encodingOf([first, second]: Buffer): string {
  if (first === 0xff && second === 0xfe) return 'utf-16le';
  return first === 0xfe && second === 0xff ? 'utf-16be' : 'utf-8';
}
