import { randomBytes } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { reservePort } from '../broker/ports.js';
import { waitFor } from '../broker/readiness.js';
import { afterExit, spawnTethered, type TetheredProcess } from '../broker/tether.js';
import {
  type DatabaseServer,
  type Engine,
  ENGINE_NAMES,
  serverUrl,
  serverVersion,
} from './database-server.js';

interface Place {
  readonly folder: string;
  readonly port: number;
  readonly password: string;
}

interface ServerCommand {
  readonly program: string;
  readonly args: readonly string[];
  readonly options: Parameters<typeof spawnTethered>[2];
  readonly signals: Readonly<Record<'stop' | 'kill', NodeJS.Signals>>;
}

/**
 * Runs a server in a temporary folder. `prepare` puts the data there, and gives the command that serves it.
 * A replica has the password in `primaryUrl`.
 */
export async function startLocalServer(
  engine: Engine,
  primaryUrl: string | undefined,
  prepare: (place: Place) => Promise<ServerCommand>,
): Promise<DatabaseServer> {
  const name = ENGINE_NAMES[engine];
  const port = await reservePort();
  const folder = await mkdtemp(join(tmpdir(), `warren-${engine}-`));
  const keepFolder = afterExit('sleep 2; rm -rf "$1"', folder);
  const password = primaryUrl ? new URL(primaryUrl).password : randomBytes(12).toString('hex');
  const url = serverUrl(engine, password, port);
  let command: ServerCommand;
  let running: TetheredProcess | undefined;

  const server: DatabaseServer = {
    url,
    port,
    async start() {
      if (!running?.running()) running = await spawnTethered(command.program, command.args, command.options);
      const started = running;
      const assertAlive = (): void => {
        if (!started.running()) throw new Error(`${name} exited while starting:\n${started.output()}`);
      };
      await waitFor(`${name} on port ${port}`, () => serverVersion(url), assertAlive);
    },
    stop: async () => running?.end(command.signals.stop),
    kill: async () => running?.end(command.signals.kill),
    async close() {
      await server.kill();
      await rm(folder, { recursive: true, force: true, maxRetries: 5 });
      keepFolder();
    },
  };

  try {
    command = await prepare({ folder, port, password });
    await server.start();
    return server;
  } catch (error) {
    await server.close();
    throw error;
  }
}
