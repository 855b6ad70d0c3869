import type { LimitStore, PostAnswer, PostedNote, Posting } from '../store/limit-store.js';
import { millis, type SqlClient, type Statement } from './sql-client.js';

/** Where the default isolation is higher, a post runs in a transaction. A process that freezes in it keeps the row this long. */
const IDLE_MS = 2000;

const REAL_NOW = millis('statement_timestamp()');
const delaysNow = ({ now }: Statement): string => millis(now());

interface StoredNote extends Omit<Posting, 'member'> {
  readonly postedMs: number;
  readonly delaysMs: number;
}

interface BoardRow {
  readonly members: string;
  readonly real: string;
  readonly delays: string;
}

/** All notes of a limit are in one row, since only the row that an upsert locks is read in its newest version. */
export class LimitQueries implements LimitStore {
  constructor(private readonly sql: SqlClient) {}

  async post(limit: string, { member, ...stored }: Posting): Promise<PostAnswer> {
    const row = await this.sql.row<BoardRow & { changed: string | null }>((statement) => {
      const { schema, text, json } = statement;
      const delays = delaysNow(statement);
      const times = `jsonb_build_object('postedMs', ${REAL_NOW}, 'delaysMs', ${delays})`;
      const field = (name: keyof StoredNote): string => `(value->>'${name}')::float8`;
      return `
        INSERT INTO ${schema}.limits AS board (name, members)
        VALUES (${text(JSON.stringify(limit))}, jsonb_build_object(${text(member)}, ${json(stored)}::jsonb || ${times}))
        ON CONFLICT (name) DO UPDATE SET members = (
          SELECT jsonb_object_agg(key, value) FROM (
            SELECT DISTINCT ON (key) key, value
            FROM (SELECT * FROM jsonb_each(board.members) UNION ALL SELECT * FROM jsonb_each(excluded.members)) notes
            WHERE least(${REAL_NOW} - ${field('postedMs')}, ${delays} - ${field('delaysMs')}) <= ${field('keepMs')}
            ORDER BY key, ${field('serial')} DESC
          ) newest),
          server_started_at = excluded.server_started_at,
          server_changed_at = CASE WHEN board.server_started_at = excluded.server_started_at
            THEN board.server_changed_at ELSE statement_timestamp() END
        RETURNING ${boardColumns(delays)}, ${millis('server_changed_at')}::numeric::text AS changed,
          ${statement.schema}.limit_transaction('0', '${IDLE_MS}') AS idle`;
    });
    const serverChangeAgeMs = row.changed === null ? Infinity : Number(row.real) - Number(row.changed);
    return { notes: notesOf(row), serverChangeAgeMs };
  }

  async boards(): Promise<Map<string, PostedNote[]>> {
    const rows = await this.sql.rows<BoardRow & { name: string }>(
      (statement) =>
        `SELECT name, ${boardColumns(delaysNow(statement))} FROM ${statement.schema}.limits ORDER BY name`,
    );
    return new Map(rows.map((row) => [JSON.parse(row.name) as string, notesOf(row)]));
  }
}

/** As `numeric`, whose text does not depend on the session's `extra_float_digits`. */
function boardColumns(delays: string): string {
  return `members::text AS members, ${REAL_NOW}::numeric::text AS real, ${delays}::numeric::text AS delays`;
}

function notesOf({ members, real, delays }: BoardRow): PostedNote[] {
  return Object.entries(JSON.parse(members) as Record<string, StoredNote>).map(([member, stored]) => ({
    member,
    note: stored.note,
    ageMs: Number(real) - stored.postedMs,
    delaysAgeMs: Number(delays) - stored.delaysMs,
  }));
}
