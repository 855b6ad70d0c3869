import { performance } from 'node:perf_hooks';
import { Semaphore } from '../../async/semaphore.js';
import { ignore, within } from '../../async/waiting.js';
import { errorText } from '../../logging/text.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { OutboxHealth } from '../../runtime/outbox-status.js';
import type { HealthContribution } from '../../runtime/rabbit-monitor.js';
import type { RelayQueries } from '../sql/relay-queries.js';
import { Lease } from './lease.js';
import { Pause } from './pause.js';
import { RowSender } from './row-sender.js';
import { SendWindow } from './send-window.js';
import { TableSync } from './table-sync.js';

export interface RelayOptions {
  /** The longest pause between two looks at the table. Default 100. */
  pollMs?: number;
  /** How many messages one statement reads. The relay holds up to twice as many. Default 1000. */
  batchSize?: number;
  /** How long after a leader's crash another instance takes over. Default 10 000. */
  leaseMs?: number;
}

interface Failure {
  readonly since: number;
  readonly error: string;
}

/** After a write or a read that found rows, the relay looks again this soon. The pause then doubles up to `pollMs`. */
const BUSY_PAUSE_MS = 10;
const FAILURE_PAUSE_MS = 250;
/** Stopping waits at least this long for confirms, and then for the database, so that a deploy sends no duplicates. */
const MIN_STOP_MS = 1000;

/** Carries committed messages to the broker while this instance holds the lease. */
export class Relay {
  private readonly lease: Lease;
  private readonly sender: RowSender;
  private readonly window: SendWindow;
  private readonly tables: TableSync;
  private readonly pause = new Pause();
  private readonly rounds = new Semaphore(1);
  private state: 'new' | 'running' | 'stopped' = 'new';
  private failure: Failure | undefined;
  private roundStartedAt: number | undefined;
  private pauseMs: number = BUSY_PAUSE_MS;
  private pollAt: number = 0;
  private flushedProgress: number = 0;
  private cancelAlarm: (() => void) | undefined;

  constructor(
    private readonly host: ExtensionHost,
    private readonly queries: RelayQueries,
    private readonly options: Required<RelayOptions>,
  ) {
    const { batchSize, leaseMs } = options;
    this.lease = new Lease(queries, leaseMs);
    this.sender = new RowSender(host, this.lease);
    this.window = new SendWindow({
      batchSize,
      send: (row, signal) => this.sender.send(row, signal),
      drained: () => this.pause.endWithin(this.tables.isBehind ? 0 : BUSY_PAUSE_MS),
    });
    this.tables = new TableSync(queries, this.window, host, batchSize);
  }

  start(): void {
    this.state = 'running';
    void this.run();
  }

  /** This process has written a message. Its commit cannot be seen from here, so the relay looks more often for a while. */
  expectCommit(): void {
    if (!this.lease.isHeld) return;
    this.pauseMs = BUSY_PAUSE_MS;
    this.pause.endWithin(BUSY_PAUSE_MS);
  }

  health(): HealthContribution {
    const { state, lease } = this;
    const failure = this.failure ?? this.silence();
    if (state !== 'running') return { outbox: { relay: 'off' } };
    if (!failure) return { outbox: { relay: lease.isHeld ? 'leading' : 'standby' } };
    const outbox: OutboxHealth = { relay: 'failing', error: failure.error };
    const isLasting = performance.now() - failure.since > this.options.leaseMs;
    return isLasting
      ? { outbox, message: `the outbox's relay cannot use its database: ${failure.error}` }
      : { outbox };
  }

  /** For the test kit: does a round now, and gives whether anything has moved since the last call. */
  async flush(): Promise<boolean> {
    if (this.state !== 'running') return false;
    await this.rounds.run(() => this.round(true));
    if (this.failure) return false;
    // The kit's clock stops at each alarm, so a scheduled message leaves at its own time.
    const { scheduled } = await this.queries.nextDue();
    this.cancelAlarm?.();
    if (scheduled !== null && scheduled > 0)
      this.cancelAlarm = this.host.clock.after(Math.ceil(scheduled), ignore, '');
    const hasMoved = this.tables.progress !== this.flushedProgress || !this.window.isEmpty;
    this.flushedProgress = this.tables.progress;
    return hasMoved;
  }

  async stop(): Promise<void> {
    if (this.state !== 'running') return;
    this.state = 'stopped';
    this.pause.endWithin(0);
    this.cancelAlarm?.();
    const timeoutMs = Math.max(this.host.settings.shutdownTimeoutMs, MIN_STOP_MS);
    const answered = this.window.finish();
    if (this.sender.brokerState() === 'open' && this.lease.isHeld) await within(answered, timeoutMs, ignore);
    this.window.abandon();
    const steppedDown = this.rounds
      .run(() => this.stepDown())
      .catch((error: unknown) => this.noteFailure(error));
    // After `leaseMs` the lease has ended by itself, and the next leader sends what was not deleted.
    await within(steppedDown, Math.min(timeoutMs, Math.max(this.options.leaseMs, MIN_STOP_MS)), ignore);
  }

  private async run(): Promise<void> {
    while (this.state === 'running') {
      const pauseMs = await this.rounds.run(() => this.round(false));
      if (this.state === 'running') await this.pause.wait(pauseMs);
    }
  }

  /** Gives the pause before the next round. It never rejects. */
  private async round(isForced: boolean): Promise<number> {
    if (this.state !== 'running') return 0;
    const startedAt = (this.roundStartedAt = performance.now());
    try {
      const pauseMs = await this.leadIfPossible(isForced);
      if (this.failure) this.host.log.info("The outbox's relay can use its database again");
      this.failure = undefined;
      return pauseMs;
    } catch (error) {
      this.noteFailure(error, startedAt);
      return FAILURE_PAUSE_MS;
    } finally {
      this.roundStartedAt = undefined;
    }
  }

  private async leadIfPossible(isForced: boolean): Promise<number> {
    const { lease, window, tables } = this;
    // Another instance may still reach the broker.
    if (this.sender.brokerState() === 'down') return this.stepDown().then(() => FAILURE_PAUSE_MS);
    if (!lease.isHeld) window.abandon();
    if (lease.msUntilCheck === 0 || this.failure || (isForced && !lease.isHeld)) await lease.check();
    if (!lease.isHeld) window.abandon();
    await tables.settle();
    if (!lease.isHeld) return lease.msUntilCheck;
    return Math.min(await this.takeRows(isForced), lease.msUntilCheck);
  }

  private async takeRows(isForced: boolean): Promise<number> {
    const { tables, options } = this;
    const before = tables.progress;
    if (isForced || tables.hasMoreDue || performance.now() >= this.pollAt) {
      this.pollAt = performance.now() + options.pollMs;
      await tables.takeDue();
    }
    if (await tables.takeReady()) return 0;
    if (tables.progress > before) this.pauseMs = BUSY_PAUSE_MS;
    const pauseMs = Math.min(this.pauseMs, Math.max(Math.ceil(this.pollAt - performance.now()), 1));
    this.pauseMs = Math.min(this.pauseMs * 2, options.pollMs);
    return pauseMs;
  }

  private async stepDown(): Promise<void> {
    this.window.abandon();
    await this.tables.settle();
    await this.lease.release();
  }

  /** A round waits only for the database. One that outlasts the lease has met a silent server or an exhausted pool. */
  private silence(): Failure | undefined {
    const { roundStartedAt: since, options } = this;
    if (since === undefined || performance.now() - since <= options.leaseMs) return undefined;
    return { since, error: `no answer for over ${options.leaseMs} ms` };
  }

  private noteFailure(cause: unknown, since: number = performance.now()): void {
    const error = errorText(cause);
    if (!this.failure) this.host.log.error(`The outbox's relay cannot use its database: ${error}`);
    this.failure = { since: this.failure?.since ?? since, error };
  }
}
