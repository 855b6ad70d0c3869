import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { TestProject } from 'vitest/node';
import { type DatabaseServer, queryOnce, startDatabase } from '../../scripts/database/index.js';

declare module 'vitest' {
  interface ProvidedContext {
    /** A POST gives the URL of an empty database, and a DELETE of that URL's path drops it. */
    databaseLauncher: string;
  }
}

/** The server's data ends with the run, so it need not survive a crash. */
const SETTINGS = { fsync: 'off', full_page_writes: 'off', max_connections: '200' };

/** Offers one PostgreSQL to all integration tests. A run in which no test asks for a database starts none. */
export default async function setup(project: TestProject) {
  let database: Promise<DatabaseServer> | undefined;
  let created = 0;
  let drops: Promise<unknown> = Promise.resolve();

  async function create(): Promise<string> {
    const { url } = await (database ??= startDatabase({ settings: SETTINGS }));
    const name = `test_${++created}`;
    await queryOnce(url, `CREATE DATABASE ${name}`);
    return url.replace(/postgres$/, name);
  }

  // No test waits for a drop. PostgreSQL holds it up for a minute while any test has silenced a session in mid sign-in.
  async function drop(name: string): Promise<string> {
    const { url } = await database!;
    drops = drops.then(() => queryOnce(url, `DROP DATABASE ${name} WITH (FORCE)`)).catch(() => {});
    return '';
  }

  const launcher = createServer(({ method, url = '' }, response) => {
    // An idle connection that the server ends could cross with the next request.
    response.setHeader('connection', 'close');
    (method === 'DELETE' ? drop(`test_${Number(url.slice('/test_'.length))}`) : create()).then(
      (text) => response.end(text),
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
