import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { TestProject } from 'vitest/node';
import { type DatabaseServer, startDatabase } from '../../scripts/database/index.js';

declare module 'vitest' {
  interface ProvidedContext {
    /** A GET gives the URL of the shared PostgreSQL, which the first request starts. */
    databaseLauncher: string;
  }
}

/** Offers one PostgreSQL to all integration tests. A run in which no test asks for it starts none. */
export default async function setup(project: TestProject) {
  let database: Promise<DatabaseServer> | undefined;
  const launcher = createServer((_, response) => {
    (database ??= startDatabase({ settings: { fsync: 'off', max_connections: '200' } })).then(
      ({ url }) => response.end(url),
      (error: Error) => response.writeHead(500).end(error.message),
    );
  });
  await once(launcher.listen(0, '127.0.0.1'), 'listening');
  project.provide('databaseLauncher', `http://127.0.0.1:${(launcher.address() as AddressInfo).port}`);
  return async () => {
    launcher.close().closeAllConnections();
    await (await database?.catch(() => undefined))?.close();
  };
}
