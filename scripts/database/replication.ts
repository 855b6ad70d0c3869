import { waitFor } from '../broker/readiness.js';
import { type DatabaseServer, queryOnce } from './database-server.js';

/** How one engine's servers replicate. */
export interface Replication {
  /** With `primaryUrl`, the server is an asynchronous replica of that one. */
  start(primaryUrl?: string): Promise<DatabaseServer>;
  /** Resolves when the replica has all that was committed before the call. */
  catchUp(primary: DatabaseServer, replica: DatabaseServer): Promise<void>;
  makeSynchronous?(primary: DatabaseServer): Promise<void>;
  refuseWrites(server: DatabaseServer): Promise<void>;
  promote(replica: DatabaseServer): Promise<void>;
}

export function waitForRow(what: string, { url }: DatabaseServer, clauses: string): Promise<void> {
  return waitFor(what, async () => {
    if ((await queryOnce(url, `SELECT 1 ${clauses}`)).length === 0) throw new Error(`No row ${clauses}`);
  });
}
