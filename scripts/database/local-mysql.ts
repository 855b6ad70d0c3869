import { createHash } from 'node:crypto';
import { cp, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { findProgram, pathFolders, runProgram } from '../broker/programs.js';
import { builtOnce } from '../built-once.js';
import { type DatabaseServer, type DatabaseServerOptions, settingArguments } from './database-server.js';
import { cacheFolder, isRoot } from './installation.js';
import { startLocalServer } from './local-server.js';

type MysqlEngine = 'mysql' | 'mariadb';

const SERVER_PROGRAMS = { mysql: 'mysqld', mariadb: 'mariadbd' };

/** `--no-defaults` keeps the machine's own `my.cnf` out. The character set is that of the makers' own packages. */
const FIRST_ARGUMENTS = [
  '--no-defaults',
  ...(isRoot() ? ['--user=root'] : []),
  '--skip-name-resolve',
  '--character-set-server=utf8mb4',
];

/** Initialising takes seconds, so it happens once for each build of the server, and each start copies the result. */
async function initialisedData(engine: MysqlEngine, programs: string): Promise<string> {
  const server = join(programs, SERVER_PROGRAMS[engine]);
  const limit = { timeoutMs: 180_000 };
  const build = createHash('sha256').update(await runProgram(server, ['--no-defaults', '--version'], limit));
  return builtOnce(cacheFolder(`${engine}-data-${build.digest('hex').slice(0, 12)}`), (draft) => {
    const args = [...FIRST_ARGUMENTS, `--datadir=${draft}`];
    if (engine === 'mysql')
      return runProgram(server, [...args, '--initialize-insecure', '--innodb-redo-log-capacity=8M'], limit);
    const installer = findProgram('mariadb-install-db', [programs, ...pathFolders()]) ?? 'mariadb-install-db';
    return runProgram(installer, [...args, '--skip-test-db', '--innodb-log-file-size=16M'], limit);
  });
}

/** Starts the MySQL or MariaDB in the folder `programs`, with temporary data, on a loopback port. It takes the password of `primaryUrl`. */
export function startLocalMysql(
  engine: MysqlEngine,
  programs: string,
  options: DatabaseServerOptions,
  primaryUrl?: string,
): Promise<DatabaseServer> {
  return startLocalServer(engine, primaryUrl, async ({ folder, port, password }) => {
    // Without `auto.cnf`, each copy draws a server id of its own.
    await cp(await initialisedData(engine, programs), join(folder, 'data'), {
      recursive: true,
      filter: (file) => !file.endsWith('auto.cnf'),
    });
    const firstStatements = [
      'SET sql_log_bin = 0;',
      'CREATE DATABASE IF NOT EXISTS test;',
      `CREATE USER IF NOT EXISTS root@'%' IDENTIFIED BY '${password}';`,
      "GRANT ALL ON *.* TO root@'%' WITH GRANT OPTION;",
    ];
    await writeFile(join(folder, 'init.sql'), firstStatements.join('\n'));
    const settings = settingArguments({
      ...(engine === 'mysql' && { mysqlx: 'off' }),
      ...options.settings,
      'bind-address': '127.0.0.1',
      port: String(port),
      datadir: join(folder, 'data'),
      tmpdir: folder,
      socket: join(folder, 'socket'),
      'init-file': join(folder, 'init.sql'),
    });
    return {
      program: join(programs, SERVER_PROGRAMS[engine]),
      args: [...FIRST_ARGUMENTS, ...settings],
      options: { cwd: folder, env: { PATH: process.env.PATH } },
      signals: { stop: 'SIGTERM', kill: 'SIGKILL' },
    };
  });
}
