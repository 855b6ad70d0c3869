import { ignore } from '../../primitives/waiting.js';
import { RabbitError } from '../../primitives/errors.js';
import type { Loan } from '../adapters/loan.js';
import type { TransactionQueries } from '../postgres/transaction-queries.js';
import { untraced } from '../postgres/untraced.js';

const BEAT_MS = 3000;
/** The connection counts as lost when the server has not been seen at work this many times in a row. */
const MAX_DOUBTS = 2;

interface Watched {
  readonly handle: unknown;
  readonly id: string;
  readonly loan: Loan;
}

/**
 * The heartbeat of one open transaction. While the work is busy elsewhere, a small statement keeps the server from ending
 * the session as idle, which it then does only for a frozen process. When no answer comes, another connection tells a
 * long statement from a half-open socket.
 */
export class Pulse {
  private readonly timer: NodeJS.Timeout;
  private isBeating: boolean = false;
  private isAsking: boolean = false;
  private beats: number = 0;
  private seen: number = -1;
  private doubts: number = 0;
  private isStopped: boolean = false;

  constructor(
    private readonly watched: Watched,
    private readonly queries: TransactionQueries,
    private readonly onLost: (error: RabbitError) => void,
  ) {
    this.timer = setInterval(() => untraced(() => this.beat()), BEAT_MS).unref();
  }

  stop(): void {
    this.isStopped = true;
    clearInterval(this.timer);
  }

  /** Changes whenever the connection shows a sign of life. */
  private get progress(): number {
    const { loan } = this.watched;
    return this.beats + loan.answers + (loan.checkout?.bytesRead ?? 0);
  }

  private beat(): void {
    const { handle, loan } = this.watched;
    if (this.progress !== this.seen) this.doubts = 0;
    else if (this.isBeating || loan.unanswered.count > 0) return void this.ask();
    this.seen = this.progress;
    if (this.isBeating || loan.unanswered.count > 0) return;
    this.isBeating = true;
    void this.queries
      .idOf(handle)
      .catch(ignore)
      .then(() => {
        this.isBeating = false;
        this.beats++;
      });
  }

  private async ask(): Promise<void> {
    if (this.isAsking) return;
    this.isAsking = true;
    const { seen } = this;
    const isBusy = await this.queries.isBusy(this.watched.id).catch(() => false);
    this.isAsking = false;
    this.doubts = isBusy || this.progress !== seen ? 0 : this.doubts + 1;
    if (this.doubts >= MAX_DOUBTS && !this.isStopped)
      this.onLost(new RabbitError('DATABASE', "the transaction's connection has gone silent"));
  }
}
