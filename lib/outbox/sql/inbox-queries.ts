import { createHash } from 'node:crypto';
import { exactText, type SqlClient } from './sql-client.js';

/** An id from a user's function may be of any length, and only the digest has to be complete. */
const MAX_READABLE_LENGTH = 1500;

export class InboxQueries {
  constructor(
    private readonly sql: SqlClient,
    private readonly owner: string,
  ) {}

  /**
   * Records a message, and gives the id of the transaction. Gives `undefined` for a duplicate. While another
   * transaction is handling the same message, this waits for its end.
   */
  async record(tx: unknown, identity: readonly string[]): Promise<string | undefined> {
    const message = exactText(identity);
    const digest = createHash('sha256').update(message).digest();
    const [row] = await this.sql.rows<{ id: string }>(
      ({ schema, text, bytes, now }) => `
        INSERT INTO ${schema}.inbox (digest, owner, message, handled_at)
        VALUES (${bytes(digest)}, ${text(this.owner)}, ${text(message.slice(0, MAX_READABLE_LENGTH))}, ${now()})
        ON CONFLICT DO NOTHING RETURNING txid_current()::text AS id`,
      tx,
    );
    return row?.id;
  }
}
