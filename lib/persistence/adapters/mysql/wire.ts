import { ignore } from '../../../primitives/errors.js';
import type { SqlValue } from '../adapter.js';

/** The module's own way to a connection, below the library and the guard. */
export class Wire {
  constructor(
    /** As `Database.query`. */
    readonly query: (sql: string, values?: readonly SqlValue[]) => Promise<readonly unknown[]>,
    /** Closes the socket, which fails its statements. */
    readonly close: () => void,
  ) {}
}

/** How long a connection that is opened only to stop a statement may stay silent. */
export const KILL_TIMEOUT_MS = 5000;

/**
 * Stops another session's statement, or with `isFinal` that session, which frees its locks. After a failover the number
 * may be a stranger's, so it must be that of an older session with the same user and database.
 */
export async function kill(wire: Wire, threadId: number, isFinal: boolean): Promise<void> {
  try {
    const found = await wire.query(`
      SELECT 1 FROM information_schema.PROCESSLIST other JOIN information_schema.PROCESSLIST own
        ON own.ID = CONNECTION_ID() AND other.ID < own.ID AND other.USER = own.USER AND other.DB <=> own.DB
      WHERE other.ID = ${threadId}`);
    if (found.length > 0)
      await wire.query(`KILL ${isFinal ? 'CONNECTION' : 'QUERY'} ${threadId}`).catch(ignore);
  } finally {
    wire.close();
  }
}
