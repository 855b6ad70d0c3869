import type { Timer } from '../../primitives/clock.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import { untraced } from './bounded-runner.js';
import type { Loan } from './loan.js';

const BEAT_MS = 3000;
/** The connection counts as lost when the server has not been seen at work this many times in a row. */
const MAX_DOUBTS = 2;

interface PulseDeps {
  /** Runs a small statement in the transaction. */
  touch(): Promise<unknown>;
  /** Asks over another connection whether the server is running a statement of the transaction. */
  isBusy(): Promise<boolean>;
  onLost(error: RabbitError): void;
}

/**
 * The heartbeat of one open transaction. While the work is busy elsewhere, a small statement keeps the server from ending
 * the session as idle, which it then does only for a frozen process. When no answer comes, another connection tells a
 * long statement from a half-open socket.
 */
export class Pulse {
  private readonly timer: Timer;
  private isBeating: boolean = false;
  private isAsking: boolean = false;
  private beats: number = 0;
  private seen: number = -1;
  private doubts: number = 0;
  private isStopped: boolean = false;

  constructor(
    private readonly loan: Loan,
    private readonly deps: PulseDeps,
  ) {
    this.timer = loan.clock.every(BEAT_MS, () => untraced(() => this.beat())).unref();
  }

  stop(): void {
    this.isStopped = true;
    this.timer.cancel();
  }

  /** Changes whenever the connection shows a sign of life. */
  private get progress(): number {
    const { loan } = this;
    return this.beats + loan.answers + (loan.checkout?.bytesRead() ?? 0);
  }

  private beat(): void {
    const { loan } = this;
    if (this.progress !== this.seen) this.doubts = 0;
    else if (this.isBeating || loan.unanswered.count > 0) return void this.ask();
    this.seen = this.progress;
    if (this.isBeating || loan.unanswered.count > 0) return;
    this.isBeating = true;
    void this.deps
      .touch()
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
    const isAtWork = await this.deps.isBusy().catch(() => false);
    this.isAsking = false;
    this.doubts = isAtWork || this.progress !== seen ? 0 : this.doubts + 1;
    if (this.doubts >= MAX_DOUBTS && !this.isStopped)
      this.deps.onLost(new RabbitError('DATABASE', "the transaction's connection has gone silent"));
  }
}
