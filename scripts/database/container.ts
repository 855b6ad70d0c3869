import { randomBytes } from 'node:crypto';
import { reservePort } from '../broker/ports.js';
import { runProgram } from '../broker/programs.js';
import { waitFor } from '../broker/readiness.js';
import {
  type DatabaseServer,
  type DatabaseServerOptions,
  serverUrl,
  serverVersion,
  settingArguments,
} from './database-server.js';

export const IMAGE = 'postgres:17';

/** Testcontainers removes the container if this process dies without closing it. */
export async function startContainer({ settings = {} }: DatabaseServerOptions): Promise<DatabaseServer> {
  const { PostgreSqlContainer } = await import('@testcontainers/postgresql');
  const port = await reservePort();
  const password = randomBytes(12).toString('hex');

  // A fixed port survives a restart; Testcontainers has no option for its address.
  class LoopbackContainer extends PostgreSqlContainer {
    constructor() {
      super(IMAGE);
      this.hostConfig.PortBindings = { '5432/tcp': [{ HostIp: '127.0.0.1', HostPort: String(port) }] };
    }
  }
  const container = await new LoopbackContainer()
    .withUsername('postgres')
    .withDatabase('postgres')
    .withPassword(password)
    .withCommand(['postgres', ...settingArguments(settings)])
    .withStartupTimeout(180_000)
    .start();
  const docker = async (...args: string[]): Promise<void> => {
    await runProgram('docker', [...args, container.getId()], { timeoutMs: 120_000 });
  };
  const url = serverUrl(password, port);
  return {
    url,
    port,
    stop: () => docker('stop', '-t', '60'),
    kill: () => docker('kill'),
    start: () => docker('start').then(() => waitFor(`PostgreSQL on port ${port}`, () => serverVersion(url))),
    close: async () => {
      await container.stop();
    },
  };
}
