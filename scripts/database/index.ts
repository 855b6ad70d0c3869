import { dockerAnswers } from '../broker/container.js';
import { firstThatStarts, type Source } from '../broker/sources.js';
import { IMAGE, startContainer } from './container.js';
import {
  type DatabaseServer,
  type DatabaseServerOptions,
  NoDatabaseError,
  serverVersion,
} from './database-server.js';
import { condaPrograms, systemPrograms } from './installation.js';
import { startLocalServer } from './local-server.js';

export {
  type DatabaseServer,
  type DatabaseServerOptions,
  NoDatabaseError,
  queryOnce,
} from './database-server.js';
export { type FailoverOptions, ReplicatedDatabase } from './replicated-database.js';

/** The keys are the values of `WARREN_DATABASE`. */
function sources(options: Required<DatabaseServerOptions>): Record<string, Source<DatabaseServer>> {
  const local = async (programs: string | undefined): Promise<DatabaseServer | undefined> =>
    programs === undefined ? undefined : startLocalServer(programs, options);
  return {
    docker: {
      name: `the Docker image ${IMAGE}`,
      remedy: 'start Docker',
      start: async () => ((await dockerAnswers()) ? startContainer(options) : undefined),
    },
    conda: {
      name: 'conda-forge',
      remedy: 'install micromamba, mamba or conda',
      start: async () => local(await condaPrograms(options.log)),
    },
    system: {
      name: 'the installed programs',
      remedy: "install PostgreSQL, for example with 'sudo apt-get install postgresql'",
      start: () => local(systemPrograms()),
    },
  };
}

/**
 * Starts a private PostgreSQL on loopback, from the first source that works: Docker, conda-forge, or the installed
 * programs. A source that fails gives way to the next, and the log says why. `WARREN_DATABASE` forces one.
 */
export async function startDatabase(options: DatabaseServerOptions = {}): Promise<DatabaseServer> {
  const { log = console.error, settings = {} } = options;
  const all = sources({ log, settings });
  const forced = process.env.WARREN_DATABASE;
  const allowed = Object.entries(all).flatMap(([key, source]) => (!forced || key === forced ? [source] : []));
  if (allowed.length === 0)
    throw new Error(`WARREN_DATABASE is '${forced}'. Use one of: ${Object.keys(all).join(', ')}.`);
  const announced = (source: Source<DatabaseServer>): Source<DatabaseServer> => ({
    ...source,
    async start() {
      const server = await source.start();
      if (server)
        log(
          `PostgreSQL ${await serverVersion(server.url)} runs on 127.0.0.1:${server.port}, from ${source.name}`,
        );
      return server;
    },
  });
  const noServer = (remedies: string): Error =>
    new NoDatabaseError(`No PostgreSQL can be started here. To get one:${remedies}`);
  return firstThatStarts(allowed.map(announced), log, noServer);
}
