import { RabbitError } from '../../primitives/errors.js';
import type { LimitStore, PostAnswer, PostedNote, Posting } from '../store/limit-store.js';
import { exactText } from '../store/stored-text.js';
import { SERVER } from './inbox.js';
import { fromJson, millis, randomNumber, REAL_NOW, type SqlClient, type Statement } from './sql-client.js';

const PATIENCE_MS = 10_000;

/** The times of the latest post are in the row's columns, since only the statement that writes it knows them. */
interface StoredNote extends Posting {
  readonly postedMs?: number;
  readonly delaysMs?: number;
}

type BoardRow = Record<'actual' | 'delays', string> & Record<'members' | 'posted' | 'skipped', string | null>;
type Board = BoardRow & Record<'revision' | 'server' | 'changed', string | null> & { present: string };

const boardColumns = ({ now }: Statement): string =>
  `TO_BASE64(members) AS members, posted_at AS posted, delays_at AS skipped, ${REAL_NOW} AS actual, ${now()} AS delays`;

/** All notes of a limit are in one row, which changes by compare-and-set, so that no lock outlasts a statement. */
export class LimitQueries implements LimitStore {
  constructor(private readonly sql: SqlClient) {}

  async post(limit: string, posting: Posting): Promise<PostAnswer> {
    const { clock } = this.sql;
    const giveUpAt = clock.elapsed() + PATIENCE_MS;
    while (clock.elapsed() < giveUpAt) {
      const answer = await this.tryPost(exactText(limit), posting);
      if (answer) return answer;
    }
    throw new RabbitError('DATABASE', `other instances kept the limit's row busy for ${PATIENCE_MS} ms`);
  }

  async boards(): Promise<Map<string, PostedNote[]>> {
    const rows = await this.sql.rows<BoardRow & { name: string }>(
      (statement) =>
        `SELECT TO_BASE64(name) AS name, ${boardColumns(statement)} FROM ${statement.table('limits')} l ORDER BY l.name`,
    );
    return new Map(
      rows.map((row) => [fromJson(row.name) ?? '', notesOf(row).map((note) => aged(row, note))]),
    );
  }

  /** Gives `undefined` when another post came between the read and the write. */
  private async tryPost(name: string, posting: Posting): Promise<PostAnswer | undefined> {
    const { sql } = this;
    const board = await sql.row<Board>(
      (statement) => `
        SELECT ${boardColumns(statement)}, revision, server, server_changed_at AS changed, ${SERVER} AS present
        FROM (SELECT 1) one LEFT JOIN ${statement.table('limits')} ON name = ${statement.text(name)}`,
    );
    const kept = notesOf(board).filter((note) => {
      const { ageMs, delaysAgeMs } = aged(board, note);
      const isReplaced = note.member === posting.member && note.serial < posting.serial;
      return Math.min(ageMs, delaysAgeMs) <= note.keepMs && !isReplaced;
    });
    const notes = kept.some(({ member }) => member === posting.member) ? kept : [...kept, posting];
    const hasMoved = board.server !== null && board.server !== board.present;
    const written = await sql.change(({ table, text, bigint, now }) => {
      const columns = `members = ${text(exactText(notes))}, revision = ${bigint(randomNumber(sql.clock))},
        posted_at = ${REAL_NOW}, delays_at = ${now()}, server = ${text(board.present)}`;
      return board.revision === null
        ? `INSERT IGNORE INTO ${table('limits')} SET name = ${text(name)}, ${columns}`
        : `UPDATE ${table('limits')} SET ${columns} ${hasMoved ? `, server_changed_at = ${REAL_NOW}` : ''}
          WHERE name = ${text(name)} AND revision = ${bigint(board.revision)}`;
    });
    if (written === 0) return undefined;
    const changeAgeMs = board.changed === null ? Infinity : millis(board.actual) - millis(board.changed);
    return { notes: notes.map((note) => aged(board, note)), serverChangeAgeMs: hasMoved ? 0 : changeAgeMs };
  }
}

function notesOf({ members, posted, skipped }: BoardRow): StoredNote[] {
  const notes = fromJson<StoredNote[]>(members) ?? [];
  return notes.map((note) => ({ postedMs: millis(posted), delaysMs: millis(skipped), ...note }));
}

function aged({ actual, delays }: BoardRow, { member, note, postedMs, delaysMs }: StoredNote): PostedNote {
  const since = (now: string, thenMs: number | undefined): number =>
    thenMs === undefined ? 0 : millis(now) - thenMs;
  return { member, note, ageMs: since(actual, postedMs), delaysAgeMs: since(delays, delaysMs) };
}
