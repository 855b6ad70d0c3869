import type { Clock } from '../../../../lib/primitives/clock.js';
import { DatabaseFailure } from './errors.js';
import { Locks } from './locks.js';
import type { Replica } from './replica.js';
import type { ServerTransaction } from './server-transaction.js';
import { Tables } from './tables.js';

/** What is wrong with a server now. The simulation's faults set and clear these. */
export class Troubles {
  /** Rises whenever a trouble begins that the relay can meet. */
  changes: number = 0;
  /** While above 0, connections are refused. */
  outages: number = 0;
  /** While above 0, nothing is answered and no socket closes. */
  silences: number = 0;
  /** While above 0, writes are refused. */
  readOnly: number = 0;
  /** While above 0, a request takes up to this long. */
  slowMs: number = 0;
  /** So many of the next statements in transactions end in a deadlock or a serialization failure. */
  conflicts: number = 0;
  /** So many of the next commits lose their connection, before or after they have taken effect. */
  lostCommits: number = 0;
  /** The same, for the statements that change messages and commit by themselves. */
  lostWrites: number = 0;
}

/** One database in memory, which behaves as PostgreSQL does at READ COMMITTED. Any number of clients share it. */
export class DatabaseServer {
  readonly tables = new Tables();
  readonly troubles = new Troubles();
  readonly locks: Locks;
  readonly open = new Set<ServerTransaction>();
  /** Each is told of every statement in a transaction, just before it runs. */
  readonly watchers = new Set<(transaction: ServerTransaction) => void>();
  /** Set while a replica lags that is about to be promoted. */
  replica: Replica | undefined;
  private starts: number = 1;
  private lastTransactionId: number = 0;

  constructor(
    readonly clock: Clock,
    /** For a trace. */
    readonly note: (text: string) => void = () => {},
  ) {
    this.locks = new Locks(clock);
  }

  get name(): string {
    return `server ${this.starts}`;
  }

  get now(): number {
    return this.clock.now();
  }

  nextTransactionId(): string {
    return String(++this.lastTransactionId);
  }

  requireWritable(): void {
    if (this.troubles.readOnly > 0)
      throw new DatabaseFailure('read-only', 'cannot execute this in a read-only transaction');
  }

  /** Ends every session, and keeps all that has committed. */
  restart(): void {
    this.starts++;
    for (const transaction of this.open) transaction.disconnect('the server restarts');
  }
}
