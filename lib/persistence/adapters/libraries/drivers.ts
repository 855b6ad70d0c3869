import type { EventEmitter } from 'node:events';
import type { SqlValue } from '../adapter.js';
import type { ConnectionDriver } from '../connection.js';
import type { Dialect } from '../dialect.js';
import { mysqlDialect } from '../mysql/dialect.js';
import { queryMariadb, wrappedMariadbConnections } from '../mysql/mariadb-wrapper.js';
import { mysql2Connections, queryMysql2 } from '../mysql/mysql2-connection.js';
import { postgresDialect } from '../postgres/dialect.js';
import { pgConnections } from '../postgres/pg-connection.js';

/**
 * A driver whose connections a library keeps in a pool of its own. The module's statements go straight to such a
 * connection, since the library would parse their text, log them, and put their parameters into its errors.
 */
export interface BareDriver {
  readonly dialect: Dialect;
  readonly connections: ConnectionDriver<any>;
  query(connection: any, sql: string, values: readonly SqlValue[]): Promise<readonly unknown[]>;
}

export const pg: BareDriver = {
  dialect: postgresDialect,
  connections: pgConnections,
  query: async (client, sql, values) => (await client.query(sql, [...values])).rows,
};

export const mysql2: BareDriver = {
  dialect: mysqlDialect,
  connections: mysql2Connections,
  query: queryMysql2,
};

export const mariadb: BareDriver = {
  dialect: mysqlDialect,
  connections: wrappedMariadbConnections,
  query: queryMariadb,
};

/** Lets the driver see a connection that the app has taken for itself. */
export const adoptedBy =
  ({ connections }: BareDriver) =>
  (connection: EventEmitter): EventEmitter => {
    connections.adopt(connection);
    return connection;
  };
