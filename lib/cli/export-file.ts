import { createReadStream, createWriteStream } from 'node:fs';
import { type FileHandle, mkdtemp, open, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { errorText } from '../logging/text.js';
import { CommandError } from './exit.js';

/** Never overwrites, since an earlier export may be the only copy. An export that fails leaves no file. */
export async function writingTo<T>(
  path: string,
  work: (write: (line: string) => Promise<void>) => Promise<T>,
): Promise<T> {
  const file: FileHandle = await open(path, 'wx', 0o600).catch((error: NodeJS.ErrnoException) => {
    const why = error.code === 'EEXIST' ? 'it exists; name a new file' : errorText(error);
    throw new CommandError(`cannot write ${path}: ${why}`);
  });
  try {
    const result = await work((line) => file.appendFile(`${line}\n`));
    // A purge may be next.
    await file.sync();
    await file.close();
    return result;
  } catch (error) {
    await file.close();
    await rm(path, { force: true });
    throw error;
  }
}

/** Lets `work` read the lines more than once. Standard input (`-`) and pipes are first kept in a temporary file. */
export async function readingFrom<T>(
  path: string,
  work: (lines: () => AsyncIterable<string>) => Promise<T>,
): Promise<T> {
  const cannotRead = (error: unknown): never => {
    throw new CommandError(`cannot read ${path}: ${errorText(error)}`);
  };
  if (path !== '-' && (await stat(path).catch(cannotRead)).isFile()) return work(() => linesOf(path));
  const folder = await mkdtemp(join(tmpdir(), 'warren-'));
  try {
    const kept = join(folder, 'input');
    const source = path === '-' ? process.stdin : createReadStream(path);
    await pipeline(source, createWriteStream(kept)).catch(cannotRead);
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
