import { dockerAnswers } from '../broker/container.js';
import { firstThatStarts, type Source } from '../broker/sources.js';
import { IMAGES, startContainer } from './container.js';
import {
  type DatabaseServer,
  type DatabaseServerOptions,
  ENGINE_NAMES,
  NoDatabaseError,
  serverVersion,
} from './database-server.js';
import { condaPrograms, systemPrograms } from './installation.js';
import { startLocalMysql } from './local-mysql.js';
import { startLocalPostgres } from './local-postgres.js';

export {
  type DatabaseServer,
  type DatabaseServerOptions,
  type Engine,
  ENGINE_NAMES,
  isMysqlUrl,
  NoDatabaseError,
  queryOnce,
} from './database-server.js';
export { type FailoverOptions, ReplicatedDatabase } from './replicated-database.js';

const SYSTEM_REMEDIES = {
  postgres: "install PostgreSQL, for example with 'sudo apt-get install postgresql'",
  mysql: 'install MySQL 8.4, with `mysqld` in PATH',
  mariadb: "install MariaDB, for example with 'sudo apt-get install mariadb-server-core mariadb-client-core'",
};

/** The keys are the values of `WARREN_DATABASE`. */
function sources(options: Required<DatabaseServerOptions>): Record<string, Source<DatabaseServer>> {
  const { engine } = options;
  const local = async (programs: string | undefined): Promise<DatabaseServer | undefined> => {
    if (programs === undefined) return undefined;
    return engine === 'postgres'
      ? startLocalPostgres(programs, options)
      : startLocalMysql(engine, programs, options);
  };
  const system = {
    name: 'the installed programs',
    remedy: SYSTEM_REMEDIES[engine],
    start: () => local(systemPrograms(engine)),
  };
  const conda = {
    name: 'conda-forge',
    remedy: 'install micromamba, mamba or conda',
    start: async () => local(await condaPrograms(engine, options.log)),
  };
  return {
    docker: {
      name: `the Docker image ${IMAGES[engine]}`,
      remedy: 'start Docker',
      start: async () => ((await dockerAnswers()) ? startContainer(options) : undefined),
    },
    ...(engine !== 'mariadb' && { conda }),
    system,
  };
}

/**
 * Starts a private server on loopback, from the first source that works: Docker, conda-forge, or the installed
 * programs. A source that fails gives way to the next, and the log says why. `WARREN_DATABASE` forces one.
 * MariaDB never comes from conda-forge, and takes `conda` for `system`.
 */
export async function startDatabase(options: DatabaseServerOptions = {}): Promise<DatabaseServer> {
  const { engine = 'postgres', log = console.error, settings = {} } = options;
  const all = sources({ engine, log, settings });
  const { WARREN_DATABASE } = process.env;
  const forced = engine === 'mariadb' && WARREN_DATABASE === 'conda' ? 'system' : WARREN_DATABASE;
  const allowed = Object.entries(all).flatMap(([key, source]) => (!forced || key === forced ? [source] : []));
  if (allowed.length === 0)
    throw new Error(`WARREN_DATABASE is '${forced}'. Use one of: ${Object.keys(all).join(', ')}.`);
  const announced = (source: Source<DatabaseServer>): Source<DatabaseServer> => ({
    ...source,
    async start() {
      const server = await source.start();
      if (server)
        log(
          `${ENGINE_NAMES[engine]} ${await serverVersion(server.url)} runs on 127.0.0.1:${server.port}, from ${source.name}`,
        );
      return server;
    },
  });
  const noServer = (remedies: string): Error =>
    new NoDatabaseError(`No ${ENGINE_NAMES[engine]} can be started here. To get one:${remedies}`);
  return firstThatStarts(allowed.map(announced), log, noServer);
}
