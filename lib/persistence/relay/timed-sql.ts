import { performance } from 'node:perf_hooks';
import type { SqlClient, Statement } from '../postgres/sql-client.js';

/** A renewal is asked for when the last was answered, so a lease must outlast two answers. This doubles that. */
const ANSWERS_PER_LEASE = 4;
const HALF_LIFE_MS = 30_000;
/** A longer wait means that the process was frozen, since every statement has a deadline. */
const LONGEST_ANSWER_MS = 40_000;

/** Runs the relay's statements, and knows how long they take. Each waits its turn for a connection of the app's pool. */
export class TimedSql {
  private readonly unanswered = new Set<{ readonly askedAt: number }>();
  private slowest = { tookMs: 0, at: 0 };

  constructor(private readonly sql: Pick<SqlClient, 'rows'>) {}

  /** When the oldest statement that has no answer yet was sent. */
  get waitingSince(): number | undefined {
    const [oldest] = this.unanswered;
    return oldest?.askedAt;
  }

  /** Gives `usualMs`, or as much more as the recent answers call for. */
  stretch(usualMs: number): number {
    return Math.max(usualMs, Math.ceil(ANSWERS_PER_LEASE * this.slowestMs));
  }

  async rows<Row>(write: (statement: Statement) => string): Promise<Row[]> {
    const entry = { askedAt: performance.now() };
    this.unanswered.add(entry);
    try {
      const rows = await this.sql.rows<Row>(write);
      const at = performance.now();
      const tookMs = Math.min(at - entry.askedAt, LONGEST_ANSWER_MS);
      if (tookMs > this.slowestMs) this.slowest = { tookMs, at };
      return rows;
    } finally {
      this.unanswered.delete(entry);
    }
  }

  private get slowestMs(): number {
    return this.slowest.tookMs * 0.5 ** ((performance.now() - this.slowest.at) / HALF_LIFE_MS);
  }
}
