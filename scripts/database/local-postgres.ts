import { execFile } from 'node:child_process';
import { chown, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { runProgram } from '../broker/programs.js';
import { type DatabaseServer, type DatabaseServerOptions, settingArguments } from './database-server.js';
import { isRoot } from './installation.js';
import { startLocalServer } from './local-server.js';

interface Account {
  readonly uid: number;
  readonly gid: number;
}

/** PostgreSQL refuses to run as root, so root runs it as `nobody`. */
export async function serverAccount(): Promise<Account | undefined> {
  if (!isRoot()) return undefined;
  const id = async (flag: string): Promise<number> =>
    Number(await runProgram('id', [flag, 'nobody'], { timeoutMs: 15_000 }));
  return { uid: await id('-u'), gid: await id('-g') };
}

/**
 * Starts the `postgres` in the folder `programs`, with temporary data, on a loopback port and no Unix socket.
 * With `primaryUrl`, the server is a streaming replica of that one.
 */
export function startLocalPostgres(
  programs: string,
  options: DatabaseServerOptions,
  primaryUrl?: string,
): Promise<DatabaseServer> {
  return startLocalServer('postgres', primaryUrl, async ({ folder, port, password }) => {
    const account = await serverAccount();
    const asServer = { cwd: folder, env: { PATH: process.env.PATH, LC_ALL: 'C' }, ...account };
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
    const settings = settingArguments({
      // The default kind lives in /dev/shm, where it would outlast a killed server.
      dynamic_shared_memory_type: 'mmap',
      ...options.settings,
      listen_addresses: '127.0.0.1',
      port: String(port),
      unix_socket_directories: '',
    });

    return {
      program: join(programs, 'postgres'),
      args: ['-D', 'data', ...settings],
      options: asServer,
      signals: { stop: 'SIGINT', kill: 'SIGQUIT' },
    };
  });
}
