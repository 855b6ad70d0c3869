import pg from 'pg';

export const ENGINE_NAMES = { postgres: 'PostgreSQL', mysql: 'MySQL', mariadb: 'MariaDB' } as const;
export type Engine = keyof typeof ENGINE_NAMES;

export interface DatabaseServerOptions {
  /** PostgreSQL by default. */
  readonly engine?: Engine;
  /** Settings of `postgresql.conf` or `my.cnf`, such as `{ fsync: 'off' }`. */
  readonly settings?: Readonly<Record<string, string>>;
  /** Receives what the launcher chose, installed and gave up on. Standard error by default. */
  readonly log?: (line: string) => void;
}

/** A database server that belongs to this process and does not outlive it. */
export interface DatabaseServer {
  /** Signs in as the superuser, to the database `postgres` or `test`. MariaDB has a `mysql://` URL too. */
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

/** The server cannot be had on this machine; the message says what was tried and what to install. */
export class NoDatabaseError extends Error {
  override readonly name = 'NoDatabaseError';
}

export const serverUrl = (engine: Engine, password: string, port: number): string =>
  engine === 'postgres'
    ? `postgres://postgres:${password}@127.0.0.1:${port}/postgres`
    : `mysql://root:${password}@127.0.0.1:${port}/test`;

export const isMysqlUrl = (url: string): boolean => url.startsWith('mysql:');

/** The servers of all three engines take their settings in this form. */
export const settingArguments = (settings: Readonly<Record<string, string>>): string[] =>
  Object.entries(settings).map(([name, value]) => `--${name}=${value}`);

/** Runs one statement on a connection of its own. */
export async function queryOnce<Row>(url: string, sql: string): Promise<Row[]> {
  if (isMysqlUrl(url)) return queryMysql(url, sql);
  const client = new pg.Client({ connectionString: url, connectionTimeoutMillis: 30_000 });
  client.on('error', () => {});
  await client.connect();
  try {
    return (await client.query(sql)).rows as Row[];
  } finally {
    await client.end();
  }
}

async function queryMysql<Row>(uri: string, sql: string): Promise<Row[]> {
  const { createConnection } = await import('mysql2/promise');
  // Without TLS, a user's first sign-in after a start needs the server's key, which is safe to ask for on loopback.
  // MySQL then remembers the user, so other clients need no such option.
  const connection = await createConnection({ uri, connectTimeout: 30_000, allowPublicKeyRetrieval: true });
  connection.on('error', () => {});
  try {
    const [rows] = await connection.query(sql);
    return Array.isArray(rows) ? (rows as Row[]) : [];
  } finally {
    await connection.end().catch(() => connection.destroy());
  }
}

export async function serverVersion(url: string): Promise<string> {
  const [row] = await queryOnce<{ version: string }>(url, 'SELECT version() AS version');
  return /\d[\d.]*/.exec(row!.version)![0];
}
