import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { chown, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { reservePort } from '../broker/ports.js';
import { runProgram } from '../broker/programs.js';
import { waitFor } from '../broker/readiness.js';
import { afterExit, spawnTethered, type TetheredProcess } from '../broker/tether.js';
import {
  type DatabaseServer,
  type DatabaseServerOptions,
  serverUrl,
  serverVersion,
  settingArguments,
} from './database-server.js';
import { isRoot } from './installation.js';

interface Account {
  readonly uid: number;
  readonly gid: number;
}

/** PostgreSQL refuses to run as root, so root runs it as `nobody`. */
async function serverAccount(): Promise<Account | undefined> {
  if (!isRoot()) return undefined;
  const id = async (flag: string): Promise<number> =>
    Number(await runProgram('id', [flag, 'nobody'], { timeoutMs: 15_000 }));
  return { uid: await id('-u'), gid: await id('-g') };
}

/**
 * Starts the `postgres` in the folder `programs`, with temporary data, on a loopback port and no Unix socket.
 * With `primaryUrl`, the server is a streaming replica of that one.
 */
export async function startLocalServer(
  programs: string,
  options: DatabaseServerOptions,
  primaryUrl?: string,
): Promise<DatabaseServer> {
  const [account, port] = [await serverAccount(), await reservePort()];
  const folder = await mkdtemp(join(tmpdir(), 'warren-postgres-'));
  const keepFolder = afterExit('sleep 2; rm -rf "$1"', folder);
  const password = primaryUrl ? new URL(primaryUrl).password : randomBytes(12).toString('hex');
  const url = serverUrl(password, port);
  const asServer = { cwd: folder, env: { PATH: process.env.PATH, LC_ALL: 'C' }, ...account };
  const settings = settingArguments({
    // The default kind lives in /dev/shm, where it would outlast a killed server.
    dynamic_shared_memory_type: 'mmap',
    ...options.settings,
    listen_addresses: '127.0.0.1',
    port: String(port),
    unix_socket_directories: '',
  });
  let running: TetheredProcess | undefined;

  const server: DatabaseServer = {
    url,
    port,
    async start() {
      if (!running?.running())
        running = await spawnTethered(join(programs, 'postgres'), ['-D', 'data', ...settings], asServer);
      const started = running;
      const assertAlive = (): void => {
        if (!started.running()) throw new Error(`PostgreSQL exited while starting:\n${started.output()}`);
      };
      await waitFor(`PostgreSQL on port ${port}`, () => serverVersion(url), assertAlive);
    },
    stop: async () => running?.end('SIGINT'),
    kill: async () => running?.end('SIGQUIT'),
    async close() {
      await server.kill();
      await rm(folder, { recursive: true, force: true, maxRetries: 5 });
      keepFolder();
    },
  };

  try {
    await writeFile(join(folder, 'password'), password);
    if (account)
      for (const path of [folder, join(folder, 'password')]) await chown(path, account.uid, account.gid);
    const signIn = ['--username=postgres', '--pwfile=password', '--auth=scram-sha-256'];
    const [program, ...args] = primaryUrl
      ? ['pg_basebackup', `--dbname=${primaryUrl}`, '--write-recovery-conf', '--checkpoint=fast']
      : ['initdb', '--encoding=UTF8', '--locale=C', ...signIn];
    await promisify(execFile)(join(programs, program), ['-D', 'data', '--no-sync', ...args], {
      ...asServer,
      timeout: 180_000,
    });
    await server.start();
    return server;
  } catch (error) {
    await server.close();
    throw error;
  }
}
