import { ignore } from '../../../primitives/errors.js';

interface PooledConnection {
  query(sql: string): Promise<unknown>;
  release(): void;
}

/** Runs a transaction for a driver that has no method of its own for that, and gives the connection back. */
export async function plainTransaction<Connection extends PooledConnection>(
  connection: Connection,
  work: (tx: Connection) => Promise<unknown>,
  begin: string = 'BEGIN',
): Promise<void> {
  try {
    await connection.query(begin);
    await work(connection);
    await connection.query('COMMIT');
  } catch (error) {
    await connection.query('ROLLBACK').catch(ignore);
    throw error;
  } finally {
    connection.release();
  }
}
