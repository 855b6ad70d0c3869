import { createHash } from 'node:crypto';
import { RabbitError } from '../../primitives/errors.js';
import type { LimitStore, PostAnswer, PostedNote, Posting } from '../store/limit-store.js';
import { exactText } from '../store/stored-text.js';
import { fromBase64, fromJson, millis, REAL_NOW, SERVER, type SqlClient } from './sql-client.js';

/** After this many posts, their lines are replaced with the board that they lead to. */
const POSTS_PER_FOLD = 16;

/** A moment on the real clock and on the clock of delays. */
interface Times {
  readonly realMs: number;
  readonly delaysMs: number;
}

type StoredNote = Posting & Times;

/** The notes as a post has left them, with that post's time and server. */
interface Board extends Times {
  readonly notes: readonly StoredNote[];
  readonly server?: string;
  readonly serverChangedMs?: number;
}

const EMPTY: Board = { notes: [], realMs: 0, delaysMs: 0 };

const COLUMNS = 'TO_BASE64(board) AS board, TO_BASE64(posts) AS posts';
type Columns = Record<'board' | 'posts', string | null>;

/**
 * No statement can both write and read, and a transaction would leave a lock with a frozen process. So a post appends a
 * line to its limit's row, and then reads the lines up to its own. Unlike a compare-and-set, a slow member cannot starve.
 */
export class LimitQueries implements LimitStore {
  constructor(private readonly sql: SqlClient) {}

  async post(limit: string, posting: Posting): Promise<PostAnswer> {
    const [name, json] = [exactText(limit), `${exactText(posting)}\n`];
    await this.sql.change(
      ({ table, text, now }) => `
        INSERT INTO ${table('limits')} (name, posts)
        VALUES (${text(name)}, CONCAT_WS(' ', ${REAL_NOW}, ${now()}, ${SERVER}, ${text(json)}))
        ON DUPLICATE KEY UPDATE posts = CONCAT(COALESCE(posts, X''), VALUES(posts))`,
    );
    const [row = { board: null, posts: null }] = await this.sql.rows<Columns>(
      ({ table, text }) => `SELECT ${COLUMNS} FROM ${table('limits')} WHERE name = ${text(name)}`,
    );
    const all = linesOf(row);
    // Where another member has folded the line already, the answer is that of the same post made a moment later.
    const lines = all.slice(0, all.findLastIndex((line) => line.endsWith(json)) + 1);
    const board = boardOf(row, lines);
    if (!board.notes.some(({ member, serial }) => member === posting.member && serial >= posting.serial))
      throw new RabbitError(
        'DATABASE',
        'the server that answered does not have the post, as after a failover',
      );
    if (lines.length > 0 && lines.length % POSTS_PER_FOLD === 0) await this.fold(name, board, lines.join(''));
    return {
      notes: board.notes.map((note) => aged(note, board)),
      serverChangeAgeMs: board.realMs - (board.serverChangedMs ?? -Infinity),
    };
  }

  async boards(): Promise<Map<string, PostedNote[]>> {
    const rows = await this.sql.rows<Columns & Record<'name' | 'actual' | 'delays', string>>(
      ({ table, now }) => `
        SELECT TO_BASE64(name) AS name, ${COLUMNS}, ${REAL_NOW} AS actual, ${now()} AS delays
        FROM ${table('limits')} l ORDER BY l.name`,
    );
    return new Map(
      rows.map((row) => {
        const now = { realMs: millis(row.actual), delaysMs: millis(row.delays) };
        return [fromJson(row.name) ?? '', boardOf(row, linesOf(row)).notes.map((note) => aged(note, now))];
      }),
    );
  }

  /** Does nothing unless the row still starts with these lines. */
  private async fold(name: string, board: Board, lines: string): Promise<void> {
    const digest = createHash('sha256').update(lines).digest();
    await this.sql.change(
      ({ table, text, bigint, bytes }) => `
        UPDATE ${table('limits')} SET board = ${text(exactText(board))}, posts = SUBSTRING(posts, ${bigint(lines.length + 1)})
        WHERE name = ${text(name)} AND UNHEX(SHA2(LEFT(posts, ${bigint(lines.length)}), 256)) = ${bytes(digest)}`,
    );
  }
}

const linesOf = ({ posts }: Columns): string[] => fromBase64(posts ?? '').match(/.*\n/g) ?? [];

const boardOf = (row: Columns, lines: readonly string[]): Board =>
  lines.reduce(afterPost, fromJson<Board>(row.board) ?? EMPTY);

function afterPost(board: Board, line: string): Board {
  const [real = '', delays = '', server, ...json] = line.split(' ');
  const now = { realMs: millis(real), delaysMs: millis(delays) };
  const posted = { ...(JSON.parse(json.join(' ')) as Posting), ...now };
  const kept = board.notes.filter((note) => {
    const { ageMs, delaysAgeMs } = aged(note, now);
    const isReplaced = note.member === posted.member && note.serial < posted.serial;
    return Math.min(ageMs, delaysAgeMs) <= note.keepMs && !isReplaced;
  });
  return {
    ...now,
    notes: kept.some(({ member }) => member === posted.member) ? kept : [...kept, posted],
    server,
    serverChangedMs: (board.server ?? server) === server ? board.serverChangedMs : now.realMs,
  };
}

const aged = ({ member, note, realMs, delaysMs }: StoredNote, now: Times): PostedNote => ({
  member,
  note,
  ageMs: now.realMs - realMs,
  delaysAgeMs: now.delaysMs - delaysMs,
});
