import { createHash } from 'node:crypto';
import { appendFileSync, createReadStream, createWriteStream, existsSync, mkdirSync } from 'node:fs';
import { type FileHandle, mkdtemp, open, readFile, rename, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { DecodeStream } from 'encoding-sniffer';
import { errorText, ignore } from '../../primitives/errors.js';
import { CommandError, type Invocation } from './invocation.js';

const cannotRead =
  (path: string) =>
  (error: unknown): never => {
    throw new CommandError(`cannot read ${path}: ${errorText(error)}`);
  };

/** A whole file, or standard input for `-`. */
export function readBytes(cli: Invocation, path: string): Promise<Buffer> {
  return (path === '-' ? buffer(cli.shell.stdin) : readFile(path)).catch(cannotRead(path));
}

/** Lets `work` read the lines more than once. Standard input (`-`) and pipes are first kept in a temporary file. */
export async function readingFrom<T>(
  cli: Invocation,
  path: string,
  work: (lines: () => AsyncIterable<string>) => Promise<T>,
): Promise<T> {
  if (path !== '-' && (await stat(path).catch(cannotRead(path))).isFile()) return work(() => linesOf(path));
  const folder = await mkdtemp(join(tmpdir(), 'warren-'));
  try {
    const kept = join(folder, 'input');
    const source = path === '-' ? cli.shell.stdin : createReadStream(path);
    await pipeline(source, createWriteStream(kept)).catch(cannotRead(path));
    return await work(() => linesOf(kept));
  } finally {
    await rm(folder, { recursive: true });
  }
}

/**
 * The file is UTF-8 unless a byte-order mark says otherwise, as when Windows PowerShell has saved it. `node:readline`
 * would not do: from Node 24 it also ends a line at U+2028 and U+2029, which JSON allows inside a string.
 */
async function* linesOf(path: string): AsyncIterable<string> {
  const input = new DecodeStream({ transportLayerEncodingLabel: 'utf-8' });
  // A failure to read reaches the loop as an error of `input`.
  pipeline(createReadStream(path), input).catch(ignore);
  let rest = '';
  let endsInReturn = false;
  for await (const text of input as AsyncIterable<string>) {
    const [first = '', ...others] = (endsInReturn ? text.replace(/^\n/, '') : text).split(/\r\n?|\n/);
    endsInReturn = text.endsWith('\r');
    const lines = [rest + first, ...others];
    rest = lines.pop() ?? '';
    yield* lines;
  }
  if (rest !== '') yield rest;
}

const EXISTS = 'it exists; name a new file';
/** File systems take 255 bytes, which must also hold `.jsonl.<pid>.partial`. */
const MAX_STEM = 230;
const HASH_LENGTH = 16;

/** With several queues, `output` is a folder with a file for each, since an import takes one queue's messages. */
export function fileFor(queue: string, output: string, isFolder: boolean): string {
  if (!isFolder) return output;
  try {
    mkdirSync(output, { recursive: true, mode: 0o700 });
  } catch (error) {
    throw new CommandError(`cannot use ${output} as a folder: ${errorText(error)}`);
  }
  return join(output, `${fileStem(queue)}.jsonl`);
}

function fileStem(queue: string): string {
  const stem = encodeURIComponent(queue).replaceAll('*', '%2A');
  if (stem.length <= MAX_STEM) return stem;
  const hash = createHash('sha256').update(queue).digest('hex').slice(0, HASH_LENGTH);
  return `${stem.slice(0, MAX_STEM - HASH_LENGTH - 1)}-${hash}`;
}

/** Never overwrites, since an earlier export may be the only copy. */
function create(path: string, shownAs: string = path): Promise<FileHandle> {
  return open(path, 'wx', 0o600).catch((error: NodeJS.ErrnoException) => {
    throw new CommandError(`cannot write ${shownAs}: ${error.code === 'EEXIST' ? EXISTS : errorText(error)}`);
  });
}

/** Writes without yielding, which keeps the broker from sending faster than the disk takes it. */
const append = (file: FileHandle, line: string): void => appendFileSync(file.fd, `${line}\n`);

/** The file gets its name only when it is whole, so that a killed export is not taken for a complete one. */
export async function exportingTo<T>(
  path: string,
  work: (write: (line: string) => void) => Promise<T>,
): Promise<T> {
  if (existsSync(path)) throw new CommandError(`cannot write ${path}: ${EXISTS}`);
  const partial = `${path}.${process.pid}.partial`;
  const file = await create(partial, path);
  try {
    const result = await work((line) => append(file, line));
    await file.sync();
    await file.close();
    // Creating the name first makes sure that the rename replaces nothing that appeared meanwhile.
    await (await create(path)).close();
    await rename(partial, path);
    return result;
  } finally {
    await file.close();
    await rm(partial, { force: true });
  }
}

/**
 * For a purge: `save` resolves once its line is on the disk. After a failure the file stays unless it is empty,
 * since it holds the only copy of what was deleted until then.
 */
export async function savingTo<T>(
  cli: Invocation,
  path: string,
  work: (save: (line: string) => Promise<void>) => Promise<T>,
): Promise<T> {
  const file = await create(path);
  let isEmpty = true;
  let nextSync: Promise<void> | undefined;
  const save = (line: string): Promise<void> => {
    append(file, line);
    isEmpty = false;
    // The lines of one turn of the event loop share a sync.
    return (nextSync ??= new Promise<void>((turned) => cli.shell.clock.soon(turned)).then(() => {
      nextSync = undefined;
      return file.sync();
    }));
  };
  try {
    return await work(save);
  } finally {
    await file.close();
    if (isEmpty) await rm(path, { force: true });
  }
}
