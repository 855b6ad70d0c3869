import { randomBytes } from 'node:crypto';
import type { GenericContainer } from 'testcontainers';
import { reservePort } from '../broker/ports.js';
import { runProgram } from '../broker/programs.js';
import { waitFor } from '../broker/readiness.js';
import {
  type DatabaseServer,
  type DatabaseServerOptions,
  type Engine,
  ENGINE_NAMES,
  serverUrl,
  serverVersion,
  settingArguments,
} from './database-server.js';

export const IMAGES = { postgres: 'postgres:17', mysql: 'mysql:8.4', mariadb: 'mariadb:10.11' } as const;

async function containerOf(engine: Engine, password: string): Promise<GenericContainer> {
  if (engine === 'postgres') {
    const { PostgreSqlContainer } = await import('@testcontainers/postgresql');
    const container = new PostgreSqlContainer(IMAGES.postgres);
    return container.withUsername('postgres').withDatabase('postgres').withPassword(password);
  }
  const container =
    engine === 'mysql'
      ? new (await import('@testcontainers/mysql')).MySqlContainer(IMAGES.mysql)
      : new (await import('@testcontainers/mariadb')).MariaDbContainer(IMAGES.mariadb);
  return container.withRootPassword(password).withUserPassword(password);
}

/** Testcontainers removes the container if this process dies without closing it. */
export async function startContainer({
  engine = 'postgres',
  settings = {},
}: DatabaseServerOptions): Promise<DatabaseServer> {
  const port = await reservePort();
  const password = randomBytes(12).toString('hex');
  const definition = await containerOf(engine, password);
  // A fixed port survives a restart; Testcontainers has no option for its address.
  definition['hostConfig'].PortBindings = {
    [engine === 'postgres' ? '5432/tcp' : '3306/tcp']: [{ HostIp: '127.0.0.1', HostPort: String(port) }],
  };
  // Each image hands options to its server.
  const container = await definition
    .withCommand(settingArguments(settings))
    .withStartupTimeout(180_000)
    .start();
  const docker = async (...args: string[]): Promise<void> => {
    await runProgram('docker', [...args, container.getId()], { timeoutMs: 120_000 });
  };
  const url = serverUrl(engine, password, port);
  const answers = (): Promise<void> =>
    waitFor(`${ENGINE_NAMES[engine]} on port ${port}`, () => serverVersion(url));
  await answers();
  return {
    url,
    port,
    stop: () => docker('stop', '-t', '60'),
    kill: () => docker('kill'),
    start: () => docker('start').then(answers),
    close: async () => {
      await container.stop();
    },
  };
}
