import { sleep } from '../../primitives/waiting.js';
import type { Log } from '../../primitives/logging/log.js';
import { errorText } from '../../primitives/logging/text.js';
import { deleteExpired, type ExpiringTable, INBOX_TABLE } from '../postgres/retention-queries.js';
import type { SqlClient } from '../postgres/sql-client.js';

const BATCH_ROWS = 1000;
const MIN_PAUSE_MS = 100;
const MAX_PAUSE_MS = 60_000;

/** Deletes expired rows in small batches. Every instance does, since a service that only receives may have no relay. */
export class Retention {
  private readonly tables: ExpiringTable[] = [INBOX_TABLE];
  private readonly stopping = new AbortController();
  private running: Promise<void> | undefined;

  constructor(
    private readonly sql: SqlClient,
    private readonly settings: { readonly owner: string; readonly retentionMs: number },
    private readonly log: Log,
  ) {}

  add(table: ExpiringTable): void {
    this.tables.push(table);
  }

  start(): void {
    this.running = this.run();
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await this.running;
  }

  /** Never rejects. */
  async prune(): Promise<void> {
    const { owner, retentionMs } = this.settings;
    try {
      for (const table of this.tables) {
        let deleted = BATCH_ROWS;
        while (deleted === BATCH_ROWS && !this.stopping.signal.aborted)
          deleted = await deleteExpired(this.sql, table, { owner, retentionMs, limit: BATCH_ROWS });
      }
    } catch (error) {
      this.log.warn(`Expired rows of the outbox's tables were not deleted this time: ${errorText(error)}`);
    }
  }

  private async run(): Promise<void> {
    const { signal } = this.stopping;
    const pauseMs = Math.min(Math.max(this.settings.retentionMs, MIN_PAUSE_MS), MAX_PAUSE_MS);
    while (!signal.aborted) {
      await this.prune();
      await sleep(pauseMs, signal);
    }
  }
}
