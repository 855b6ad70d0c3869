import { chown, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { findProgram, pathFolders } from '../broker/programs.js';
import { type DatabaseServer, NoDatabaseError } from './database-server.js';
import { serverAccount } from './local-postgres.js';
import { startLocalServer } from './local-server.js';

/**
 * Starts the installed PgBouncer in transaction mode, in front of every database of the server at `serverUrl`.
 * `settings` are those of `pgbouncer.ini`.
 */
export async function startPgBouncer(
  serverUrl: string,
  settings: Readonly<Record<string, string>> = {},
): Promise<DatabaseServer> {
  const program = findProgram('pgbouncer', [...pathFolders(), '/usr/sbin']);
  if (!program)
    throw new NoDatabaseError("Install PgBouncer, for example with 'sudo apt-get install pgbouncer'.");
  const server = new URL(serverUrl);
  return startLocalServer('postgres', serverUrl, async ({ folder, port, password }) => {
    const lines = Object.entries({
      pool_mode: 'transaction',
      // By default a client mostly gets the session that it had last, which would hide a dependence on that session.
      server_round_robin: '1',
      ...settings,
      listen_addr: '127.0.0.1',
      listen_port: port,
      unix_socket_dir: '',
      auth_type: 'plain',
      auth_file: 'users',
    }).map(([name, value]) => `${name} = ${value}`);
    const databases = `* = host=${server.hostname} port=${server.port}`;
    await writeFile(
      join(folder, 'pgbouncer.ini'),
      ['[databases]', databases, '[pgbouncer]', ...lines, ''].join('\n'),
    );
    await writeFile(join(folder, 'users'), `"${server.username}" "${password}"\n`);
    const account = await serverAccount();
    if (account) await chown(folder, account.uid, account.gid);
    return {
      program,
      args: ['pgbouncer.ini'],
      options: { cwd: folder, env: { PATH: process.env.PATH }, ...account },
      signals: { stop: 'SIGINT', kill: 'SIGKILL' },
    };
  });
}
