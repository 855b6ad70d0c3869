import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { rm, writeFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { findProgram, pathFolders, runProgram } from '../broker/programs.js';
import { type Engine, ENGINE_NAMES, NoDatabaseError } from './database-server.js';

const INSTALL_TIMEOUT_MS = 900_000;
const DEBIAN_VERSIONS = '/usr/lib/postgresql';

/** The folder in the cache, and the package. MariaDB comes from the system's packages. */
const CONDA_PACKAGES: Partial<Record<Engine, readonly [string, string]>> = {
  postgres: ['postgresql-17', 'postgresql=17'],
  mysql: ['mysql-8.4', 'mysql-server=8.4'],
};

export const isRoot = (): boolean => process.getuid?.() === 0;

/** Root runs PostgreSQL as another user, who may not enter root's home. */
export const cacheFolder = (name: string): string =>
  join(
    isRoot() ? '/var/cache' : process.env.XDG_CACHE_HOME || join(homedir(), '.cache'),
    'nestjs-warren',
    name,
  );

/** The folder with conda-forge's programs, which are installed into a cache on first use. */
export async function condaPrograms(
  engine: Engine,
  log: (line: string) => void,
): Promise<string | undefined> {
  if (!CONDA_PACKAGES[engine]) return undefined;
  const [folder, wanted] = CONDA_PACKAGES[engine];
  const prefix = cacheFolder(folder);
  const finished = join(prefix, '.installed');
  if (existsSync(finished)) return join(prefix, 'bin');

  const conda = findProgram('micromamba') ?? findProgram('mamba') ?? findProgram('conda');
  if (!conda) return undefined;
  log(`Installing ${wanted} from conda-forge into ${prefix}`);
  await rm(prefix, { recursive: true, force: true });
  const channel = ['--override-channels', '-c', 'conda-forge'];
  await runProgram(conda, ['create', '-y', '-p', prefix, ...channel, wanted], {
    timeoutMs: INSTALL_TIMEOUT_MS,
  });
  await writeFile(finished, '');
  return join(prefix, 'bin');
}

/** The folder of a server that is already installed. Its files are used, never its service. */
export function systemPrograms(engine: Engine): string | undefined {
  if (engine !== 'postgres') {
    const name = engine === 'mysql' ? 'mysqld' : 'mariadbd';
    const server = findProgram(name, [...pathFolders(), '/usr/sbin']);
    // MariaDB's packages link `mysqld` to their own server.
    return server && basename(realpathSync(server)) === name ? dirname(realpathSync(server)) : undefined;
  }
  const versions = existsSync(DEBIAN_VERSIONS) ? readdirSync(DEBIAN_VERSIONS) : [];
  const newestFirst = versions.sort((a, b) => Number(b) - Number(a));
  const folders = [...pathFolders(), ...newestFirst.map((version) => join(DEBIAN_VERSIONS, version, 'bin'))];
  const server = findProgram('postgres', folders);
  return server && dirname(realpathSync(server));
}

/** The programs for servers that never run in Docker, such as a primary and its replica. */
export async function localPrograms(engine: Engine, log: (line: string) => void): Promise<string> {
  const fromConda = process.env.WARREN_DATABASE === 'system' ? undefined : await condaPrograms(engine, log);
  const programs = fromConda ?? systemPrograms(engine);
  if (programs === undefined)
    throw new NoDatabaseError(
      `A replica needs micromamba, mamba or conda, or an installed ${ENGINE_NAMES[engine]}.`,
    );
  return programs;
}
