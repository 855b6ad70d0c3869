import { createHash } from 'node:crypto';
import { RabbitError } from '../../primitives/errors.js';
import type { InboxEntry, InboxRecord, InboxStore, RecordedEntry } from '../store/store.js';
import { exactText } from '../store/stored-text.js';
import {
  chunksOf,
  ON_NEWEST_ROWS,
  randomNumber,
  SERVER,
  type SqlClient,
  type Statement,
} from './sql-client.js';

/** An id from a user's function may be of any length, and only the digest has to be complete. */
const MAX_READABLE_LENGTH = 1500;
const ROWS_PER_STATEMENT = 1000;

/**
 * Records messages in a transaction, in the order of their digests. It waits while another transaction is handling one
 * of them, and the caller bounds that wait. `server` is what `SERVER` gives on the transaction's connection.
 */
export async function recordEntries(
  sql: SqlClient,
  tx: unknown,
  entries: readonly InboxEntry[],
  server: string,
): Promise<RecordedEntry[]> {
  const rows = entries.map(({ owner, identity, pattern }) => {
    const message = exactText([...identity, pattern]);
    const digest = createHash('sha256').update(exactText(owner)).update(message).digest('hex').toUpperCase();
    return { owner, message, isNew: true, record: { digest, pattern, server } };
  });
  const writer = randomNumber(sql.clock);
  const sorted = rows.toSorted((a, b) => (a.record.digest < b.record.digest ? -1 : 1));
  for (const chunk of chunksOf(sorted, ROWS_PER_STATEMENT)) {
    const added = await sql.change(({ table, bytes, text, bigint, now }) => {
      const values = chunk.map(
        ({ owner, message, record }) =>
          `(${bytes(Buffer.from(record.digest, 'hex'))}, ${text(owner)}, ${text(message.slice(0, MAX_READABLE_LENGTH))}, ${bigint(writer)}, ${now()})`,
      );
      return `${ON_NEWEST_ROWS} INSERT IGNORE INTO ${table('inbox')} (digest, owner, message, writer, handled_at) VALUES ${values.join(', ')}`;
    }, tx);
    if (added === chunk.length) continue;
    const records = chunk.map(({ record }) => record);
    const own = added === 0 ? new Set() : await writtenBy(sql, tx, writer, records);
    for (const row of chunk) row.isNew = own.has(row.record.digest);
  }
  return rows.map(({ isNew, record }) => ({ isNew, record }));
}

/** The digests of those records that one call has added. */
async function writtenBy(
  sql: SqlClient,
  tx: unknown,
  writer: number,
  records: readonly InboxRecord[],
): Promise<Set<string>> {
  const rows = await sql.rows<{ found: string }>(
    (statement) => `${digestsAmong(statement, records)} AND writer = ${statement.bigint(writer)}`,
    tx,
  );
  return new Set(rows.map(({ found }) => found));
}

const digestsAmong = ({ table, bytes }: Statement, records: readonly InboxRecord[]): string => `
  SELECT HEX(digest) AS found FROM ${table('inbox')} FORCE INDEX (PRIMARY)
  WHERE digest IN (${records.map(({ digest }) => bytes(Buffer.from(digest, 'hex'))).join(', ')})`;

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
    return (await this.sql.row<{ server: string }>(() => `SELECT ${SERVER} AS server`)).server;
  }

  missing(records: readonly InboxRecord[], server: string): Promise<Set<InboxRecord>> {
    return missingRecords(this.sql, records, server);
  }
}

/** As `InboxStore.missing`. */
export async function missingRecords(
  sql: SqlClient,
  records: readonly InboxRecord[],
  server: string,
): Promise<Set<InboxRecord>> {
  const missing = new Set<InboxRecord>();
  for (const chunk of chunksOf(records, ROWS_PER_STATEMENT)) {
    const rows = await sql.slow.rows<{ found: string }>(
      (statement) => `${digestsAmong(statement, chunk)} UNION ALL SELECT ${SERVER}`,
    );
    const found = new Set(rows.map((row) => row.found));
    if (!found.has(server)) throw new RabbitError('DATABASE', "the pool's sessions are on two servers");
    for (const record of chunk) if (!found.has(record.digest)) missing.add(record);
  }
  return missing;
}
