import type { Timer } from '../../../../lib/primitives/clock.js';
import { errorText } from '../../../../lib/primitives/errors.js';
import { connectionLost, DatabaseFailure } from './errors.js';
import type { DatabaseServer } from './server.js';
import type { Table } from './tables.js';

export type Statement<T> = (transaction: ServerTransaction) => T | Promise<T>;

interface SessionLimits {
  /** For a wait for a lock. 0 means none, here and below. */
  readonly timeoutMs: number;
  /** For a pause between two statements, after which the server ends the session. */
  readonly idleMs: number;
}

/** The server's side of one transaction. */
export class ServerTransaction {
  readonly id: string;
  /** Makes the commit fail, as a deferred constraint would. */
  isDoomed: boolean = false;
  private state: 'open' | 'failed' | 'ended' = 'open';
  private readonly written = new Set<Table<unknown>>();
  private readonly atCommit: (() => void)[] = [];
  private idleTimer: Timer | undefined;

  constructor(
    readonly server: DatabaseServer,
    readonly client: string,
    private readonly limits: SessionLimits,
  ) {
    this.id = server.nextTransactionId();
    server.open.add(this);
  }

  /** A statement that fails undoes the whole transaction and frees its locks, and all later ones are refused. */
  async execute<T>(statement: Statement<T>): Promise<T> {
    this.requireOpen();
    this.idleTimer?.cancel();
    try {
      for (const watcher of this.server.watchers) watcher(this);
      this.meetConflict();
      return await statement(this);
    } catch (error) {
      if (this.state === 'ended') throw connectionLost();
      this.note(`fails: ${errorText(error)}`);
      this.finish('failed', false);
      throw error;
    } finally {
      const { idleMs } = this.limits;
      if (idleMs > 0 && this.state !== 'ended')
        this.idleTimer = this.server.clock.after(idleMs, () => this.disconnect('it was idle'));
    }
  }

  async lock(row: string, timeoutMs: number = this.limits.timeoutMs): Promise<void> {
    this.server.requireWritable();
    await this.server.locks.take(this, row, timeoutMs);
    this.requireOpen();
  }

  write<Row>(table: Table<Row>, key: string, row: Row | undefined): void {
    this.server.requireWritable();
    this.written.add(table);
    table.write(this, key, row);
  }

  /** A write that nobody reads before the commit. Such writes take effect in the order of these calls. */
  onCommit(write: () => void): void {
    this.server.requireWritable();
    this.atCommit.push(write);
  }

  /** As `onCommit`, for a record that the tables do not hold. `write` gives what takes it back after a failover. */
  record(write: () => () => void): void {
    this.onCommit(() => {
      const undo = write();
      this.server.replica?.lacks(undo);
    });
  }

  commit(): void {
    try {
      this.requireOpen();
      if (this.isDoomed) throw new DatabaseFailure('refused', 'a deferred check has failed');
      this.meetConflict();
    } catch (error) {
      this.rollBack();
      throw error;
    }
    this.note('commits');
    for (const write of this.atCommit) write();
    this.finish('ended', true);
  }

  rollBack(): void {
    this.finish('ended', false);
  }

  disconnect(reason: string): void {
    if (this.state !== 'ended') this.note(`loses its session: ${reason}`);
    this.rollBack();
  }

  private finish(state: 'failed' | 'ended', isCommit: boolean): void {
    this.state = state;
    this.idleTimer?.cancel();
    for (const table of this.written) table.end(this, isCommit);
    this.server.locks.release(this);
    if (state === 'ended') this.server.open.delete(this);
  }

  private requireOpen(): void {
    if (this.state === 'ended') throw connectionLost();
    if (this.state === 'failed') throw new DatabaseFailure('refused', 'current transaction is aborted');
  }

  private meetConflict(): void {
    const { troubles, clock } = this.server;
    if (troubles.conflicts === 0 || clock.random() < 0.7) return;
    troubles.conflicts--;
    const message = clock.random() < 0.5 ? 'deadlock detected' : 'could not serialize access';
    throw new DatabaseFailure('conflict', message);
  }

  private note(text: string): void {
    this.server.note(`tx${this.id} of ${this.client} ${text}`);
  }
}
