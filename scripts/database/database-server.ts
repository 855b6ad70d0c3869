import pg from 'pg';

export interface DatabaseServerOptions {
  /** Settings of `postgresql.conf`, such as `{ fsync: 'off' }`. */
  readonly settings?: Readonly<Record<string, string>>;
  /** Receives what the launcher chose, installed and gave up on. Standard error by default. */
  readonly log?: (line: string) => void;
}

/** A PostgreSQL server that belongs to this process and does not outlive it. */
export interface DatabaseServer {
  /** Signs in as the superuser, to the database `postgres`. */
  readonly url: string;
  readonly port: number;
  /** Shuts down in order and keeps the data. */
  stop(): Promise<void>;
  /** Ends the server without a checkpoint, so that the next start recovers as after a crash. */
  kill(): Promise<void>;
  /** Starts with the same data and port, and resolves when a client can sign in. */
  start(): Promise<void>;
  /** Ends the server and deletes its data. */
  close(): Promise<void>;
}

/** No PostgreSQL can be had on this machine; the message says what was tried and what to install. */
export class NoDatabaseError extends Error {
  override readonly name = 'NoDatabaseError';
}

export const serverUrl = (password: string, port: number): string =>
  `postgres://postgres:${password}@127.0.0.1:${port}/postgres`;

export const settingArguments = (settings: Readonly<Record<string, string>>): string[] =>
  Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);

/** Runs one statement on a connection of its own. */
export async function queryOnce<Row>(url: string, sql: string): Promise<Row[]> {
  const client = new pg.Client({ connectionString: url, connectionTimeoutMillis: 30_000 });
  client.on('error', () => {});
  await client.connect();
  try {
    return (await client.query(sql)).rows as Row[];
  } finally {
    await client.end();
  }
}

export async function serverVersion(url: string): Promise<string> {
  const [row] = await queryOnce<{ server_version: string }>(url, 'SHOW server_version');
  return row!.server_version.split(' ')[0]!;
}
