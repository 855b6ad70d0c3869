import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { TestProject } from 'vitest/node';
import { type DatabaseServer, type Engine, queryOnce, startDatabase } from '../../scripts/database/index.js';

declare module 'vitest' {
  interface ProvidedContext {
    /** A POST to `/ENGINE` gives the URL of an empty database, and a DELETE of `/ENGINE/NAME` drops it. */
    databaseLauncher: string;
  }
}

const MYSQL_SETTINGS = {
  'innodb-flush-log-at-trx-commit': '0',
  'innodb-flush-method': 'nosync',
  'innodb-doublewrite': '0',
  'innodb-file-per-table': '0',
  'innodb-stats-persistent': '0',
  'innodb-use-native-aio': '0',
  'performance-schema': '0',
  'max-connections': '500',
};

/** The servers' data ends with the run, so it need not survive a crash. */
export const SETTINGS = {
  postgres: { fsync: 'off', full_page_writes: 'off', max_connections: '200' },
  mysql: { ...MYSQL_SETTINGS, 'skip-log-bin': '1', 'innodb-log-writer-threads': '0' },
  mariadb: { ...MYSQL_SETTINGS, 'innodb-log-file-size': '16M', 'debug-no-sync': '1' },
};

/** Offers one server of each engine to all integration tests. Each starts when a test first asks for a database. */
export default async function setup(project: TestProject) {
  const servers = new Map<Engine, Promise<DatabaseServer>>();
  let created = 0;
  let drops: Promise<unknown> = Promise.resolve();

  async function create(engine: Engine): Promise<string> {
    if (!servers.has(engine)) servers.set(engine, startDatabase({ engine, settings: SETTINGS[engine] }));
    const { url } = await servers.get(engine)!;
    const name = `test_${++created}`;
    await queryOnce(url, `CREATE DATABASE ${name}`);
    return url.replace(/\w+$/, name);
  }

  // No test waits for a drop. PostgreSQL holds it up for a minute while any test has silenced a session in mid sign-in.
  async function drop(engine: Engine, name: string): Promise<string> {
    const { url } = await servers.get(engine)!;
    const force = engine === 'postgres' ? 'WITH (FORCE)' : '';
    drops = drops.then(() => queryOnce(url, `DROP DATABASE ${name} ${force}`)).catch(() => {});
    return '';
  }

  const launcher = createServer(({ method, url = '' }, response) => {
    const [, engine, name] = /^\/(postgres|mysql|mariadb)(?:\/(test_\d+))?$/.exec(url) ?? [];
    // An idle connection that the server ends could cross with the next request.
    response.setHeader('connection', 'close');
    if (!engine) return void response.writeHead(404).end('The engines are postgres, mysql and mariadb.');
    (method === 'DELETE' ? drop(engine as Engine, name!) : create(engine as Engine)).then(
      (text) => response.end(text),
      (error: Error) => response.writeHead(500).end(error.message),
    );
  });
  await once(launcher.listen(0, '127.0.0.1'), 'listening');
  project.provide('databaseLauncher', `http://127.0.0.1:${(launcher.address() as AddressInfo).port}`);
  return async () => {
    launcher.close().closeAllConnections();
    await Promise.allSettled([...servers.values()].map(async (server) => (await server).close()));
  };
}
