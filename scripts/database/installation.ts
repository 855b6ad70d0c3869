import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { rm, writeFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { findProgram, pathFolders, runProgram } from '../broker/programs.js';
import { NoDatabaseError } from './database-server.js';

const INSTALL_TIMEOUT_MS = 900_000;
const DEBIAN_VERSIONS = '/usr/lib/postgresql';

export const isRoot = (): boolean => process.getuid?.() === 0;

/** The folder with conda-forge's `postgres` and `initdb`, which are installed into a cache on first use. */
export async function condaPrograms(log: (line: string) => void): Promise<string | undefined> {
  // Root runs the server as another user, who may not enter root's home.
  const cache = isRoot() ? '/var/cache' : process.env.XDG_CACHE_HOME || join(homedir(), '.cache');
  const prefix = join(cache, 'nestjs-warren', 'postgresql-17');
  const finished = join(prefix, '.installed');
  if (existsSync(finished)) return join(prefix, 'bin');

  const conda = findProgram('micromamba') ?? findProgram('mamba') ?? findProgram('conda');
  if (!conda) return undefined;
  log(`Installing PostgreSQL 17 from conda-forge into ${prefix}`);
  await rm(prefix, { recursive: true, force: true });
  const channel = ['--override-channels', '-c', 'conda-forge'];
  await runProgram(conda, ['create', '-y', '-p', prefix, ...channel, 'postgresql=17'], {
    timeoutMs: INSTALL_TIMEOUT_MS,
  });
  await writeFile(finished, '');
  return join(prefix, 'bin');
}

/** The folder of a PostgreSQL that is already installed. Its files are used, never its service. */
export function systemPrograms(): string | undefined {
  const versions = existsSync(DEBIAN_VERSIONS) ? readdirSync(DEBIAN_VERSIONS) : [];
  const newestFirst = versions.sort((a, b) => Number(b) - Number(a));
  const folders = [...pathFolders(), ...newestFirst.map((version) => join(DEBIAN_VERSIONS, version, 'bin'))];
  const server = findProgram('postgres', folders);
  return server && dirname(realpathSync(server));
}

/** The programs for servers that never run in Docker, such as a primary and its replica. */
export async function localPrograms(log: (line: string) => void): Promise<string> {
  const fromConda = process.env.WARREN_DATABASE === 'system' ? undefined : await condaPrograms(log);
  const programs = fromConda ?? systemPrograms();
  if (programs === undefined)
    throw new NoDatabaseError('A replica needs micromamba, mamba or conda, or an installed PostgreSQL.');
  return programs;
}
