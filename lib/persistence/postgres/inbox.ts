import { hash } from 'node:crypto';
import { RabbitError } from '../../primitives/errors.js';
import type { InboxEntry, InboxRecord, InboxStore, RecordedEntry } from '../store/store.js';
import { exactText } from '../store/stored-text.js';
import type { SqlClient, Statement } from './sql-client.js';

/** An id from a user's function may be of any length, and only the digest has to be complete. */
const MAX_READABLE_LENGTH = 1500;

/** Changes when another server takes the database's place, and at a restart. */
const STARTED = 'extract(epoch FROM pg_postmaster_start_time())';
const SERVER = `${STARTED}::text AS server`;

/**
 * Records messages as the first statement of their transaction, beside `limit`, which gives that transaction's id. It
 * fails with a lock timeout while another transaction is handling one of them.
 */
export async function recordEntries(
  sql: SqlClient,
  tx: unknown,
  entries: readonly InboxEntry[],
  limit: (statement: Statement) => string,
): Promise<{ id: string; recorded: RecordedEntry[] }> {
  const { owner, pattern } = entries[0] as InboxEntry;
  const rows = entries.map(({ identity }, place) => {
    const message = exactText(identity);
    const digest = hash('sha256', message);
    return { place, digest, line: digest + message.slice(0, MAX_READABLE_LENGTH) };
  });
  rows.sort((a, b) => (a.digest < b.digest ? -1 : 1));
  const lines = rows.map(({ line }) => line).join('\n');
  const answer = await sql.value((statement) => {
    const { schema, text, now } = statement;
    const record = `${schema}.record_messages(${text(owner)}, ${text(exactText(pattern))}, ${text(lines)}, ${now()})`;
    return `concat_ws(' ', ${record}, ${limit(statement)}, ${STARTED})`;
  }, tx);
  const [letters, id, server] = answer.split(' ') as [string, string, string];
  const recorded: RecordedEntry[] = [];
  rows.forEach(({ place, digest }, at) => {
    recorded[place] = { isNew: letters[at] === 't', record: { digest, pattern, server } };
  });
  return { id, recorded };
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
