import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { findProgram, pathFolders, runProgram, succeeds } from './programs.js';

/** RabbitMQ's files on this machine. */
export interface Installation {
  readonly description: string;
  /** Holds the real `rabbitmq-server` and `rabbitmqctl`, not wrappers that switch user. */
  readonly scripts: string;
  /** Folders to put before `PATH`, for the Erlang that goes with them. */
  readonly path: readonly string[];
}

type Log = (line: string) => void;

const INSTALL_TIMEOUT_MS = 900_000;
const PACKAGED_SCRIPTS = '/usr/lib/rabbitmq/bin';

/** conda-forge's RabbitMQ, installed into the user's cache on first use. `WARREN_BROKER_VERSION` replaces 4.2. */
export async function fromConda(
  log: Log,
  version: string = process.env.WARREN_BROKER_VERSION || '4.2',
): Promise<Installation | undefined> {
  if (!/^\d+\.\d+(\.\d+)?$/.test(version))
    throw new Error(`WARREN_BROKER_VERSION is '${version}'. Give a version such as 3.13.`);
  const cache = process.env.XDG_CACHE_HOME || join(homedir(), '.cache');
  const prefix = join(cache, 'nestjs-warren', `rabbitmq-${version}`);
  const installation = {
    description: `conda-forge's package in ${prefix}`,
    scripts: join(prefix, 'lib', 'rabbitmq', 'sbin'),
    path: [join(prefix, 'bin')],
  };
  // RabbitMQ is linked after all that it depends on, so an interrupted install lacks this file.
  if (existsSync(join(installation.scripts, 'rabbitmq-server'))) return installation;

  const conda = findProgram('micromamba') ?? findProgram('mamba') ?? findProgram('conda');
  if (!conda) return undefined;
  log(`Installing RabbitMQ ${version} from conda-forge into ${prefix}`);
  await rm(prefix, { recursive: true, force: true });
  const channel = ['--override-channels', '-c', 'conda-forge'];
  await runProgram(conda, ['create', '-y', '-p', prefix, ...channel, `rabbitmq-server=${version}`], {
    timeoutMs: INSTALL_TIMEOUT_MS,
  });
  return installation;
}

/** A `rabbitmq-server` that is already installed. Its files are used, never its service. */
export function fromSystem(): Installation | undefined {
  const server = findProgram('rabbitmq-server', [PACKAGED_SCRIPTS, ...pathFolders()]);
  if (!server) return undefined;
  return { description: `the installed ${server}`, scripts: dirname(server), path: [] };
}

/** Debian's package, when we are root or `sudo` asks for no password. */
export async function fromApt(log: Log): Promise<Installation | undefined> {
  if (!findProgram('apt-get')) return undefined;
  const root = process.getuid?.() === 0;
  if (!root && !(await succeeds('sudo', ['-n', 'true']))) return undefined;
  log('Installing the rabbitmq-server package with apt-get');
  for (const step of [['update'], ['install', '-y', '--no-install-recommends', 'rabbitmq-server']]) {
    const args = ['DEBIAN_FRONTEND=noninteractive', 'apt-get', ...step];
    await runProgram(root ? 'env' : 'sudo', root ? args : ['-n', 'env', ...args], {
      timeoutMs: INSTALL_TIMEOUT_MS,
    });
  }
  return fromSystem();
}
