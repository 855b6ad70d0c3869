import { createHash } from 'node:crypto';
import { RabbitError } from '../../primitives/errors.js';
import type { ServerLimits } from '../adapters/session.js';
import type { InboxEntry, InboxRecord, InboxStore, RecordedEntry } from '../store/store.js';
import { exactText } from '../store/stored-text.js';
import { limitColumns, tighter } from './server-limits.js';
import type { SqlClient } from './sql-client.js';

/** An id from a user's function may be of any length, and only the digest has to be complete. */
const MAX_READABLE_LENGTH = 1500;
/** The wait for another transaction that has the same message. Its process may be frozen, so the wait is short. */
const DUPLICATE_WAIT_MS = 250;

/** Changes when another server takes the database's place, and at a restart. */
const SERVER = 'extract(epoch FROM pg_postmaster_start_time())::text AS server';

/**
 * Records messages as the first statement of their transaction, and sets that transaction's limits. It fails with a
 * lock timeout while another transaction is handling one of them. A row without patterns counts for them all.
 */
export async function recordEntries(
  sql: SqlClient,
  tx: unknown,
  entries: readonly InboxEntry[],
  limits: ServerLimits,
): Promise<{ id: string; recorded: RecordedEntry[] }> {
  const { owner, pattern } = entries[0] as InboxEntry;
  const rows = entries.map(({ identity }): [digest: string, message: string] => {
    const message = exactText(identity);
    return [createHash('sha256').update(message).digest('hex'), message.slice(0, MAX_READABLE_LENGTH)];
  });
  const { id, added, server } = await sql.row<{ id: string; added: string | null; server: string }>(
    (statement) => {
      const { schema, text, json, now } = statement;
      return `
      WITH limits AS (
        SELECT ${limitColumns(statement, limits)}, ${tighter(statement, 'lock_timeout', limits.statementMs)} AS lock,
          set_config('lock_timeout', '${DUPLICATE_WAIT_MS}', true)
      ), recorded AS (
        INSERT INTO ${schema}.inbox AS known (digest, owner, message, handled_at, patterns)
        SELECT decode(entry->>0, 'hex'), ${text(owner)}, entry->>1, ${now()}, ARRAY[${text(exactText(pattern))}]
        FROM limits, json_array_elements(${json(rows)}) entry ORDER BY 1
        ON CONFLICT (digest, owner) DO UPDATE
        SET patterns = known.patterns || excluded.patterns, handled_at = excluded.handled_at
        WHERE NOT known.patterns @> excluded.patterns
        RETURNING digest
      )
      SELECT txid_current()::text AS id, string_agg(encode(digest, 'hex'), ' ') AS added, ${SERVER},
        set_config('lock_timeout', (SELECT lock FROM limits), true) AS lock
      FROM recorded`;
    },
    tx,
  );
  const fresh = new Set(added?.split(' '));
  return {
    id,
    recorded: rows.map(([digest]) => ({ isNew: fresh.has(digest), record: { digest, pattern, server } })),
  };
}

export class InboxQueries implements InboxStore {
  constructor(
    private readonly sql: SqlClient,
    private readonly owner: string,
    /** Records an entry in a transaction, and rolls that back. */
    private readonly trial: (entry: InboxEntry) => Promise<void>,
  ) {}

  probe(): Promise<void> {
    return this.trial({ owner: this.owner, identity: [this.sql.clock.newId()], pattern: '' });
  }

  async server(): Promise<string> {
    return (await this.sql.row<{ server: string }>(() => `SELECT ${SERVER}`)).server;
  }

  async missing(records: readonly InboxRecord[], server: string): Promise<Set<InboxRecord>> {
    const wanted = records.map(({ digest, pattern }) => [digest, exactText(pattern)]);
    const answer = await this.sql.slow.row<{ server: string; places: string | null }>(
      ({ schema, text, json }) => `
        SELECT ${SERVER}, string_agg((place - 1)::text, ' ') AS places
        FROM json_array_elements(${json(wanted)}) WITH ORDINALITY AS wanted (entry, place)
        WHERE (
          SELECT coalesce(entry->>1 = ANY (patterns), true) FROM ${schema}.inbox
          WHERE digest = decode(entry->>0, 'hex') AND owner = ${text(this.owner)}
        ) IS NOT TRUE`,
    );
    if (answer.server !== server) throw new RabbitError('DATABASE', "the pool's sessions are on two servers");
    return new Set(answer.places?.split(' ').map((place) => records[Number(place)] as InboxRecord));
  }
}
