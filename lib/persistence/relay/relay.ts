import { Semaphore } from '../../primitives/async.js';
import type { Clock, Timer } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { Adopter, LeaseStore, RelayStore } from '../store/outbox-store.js';
import type { Store } from '../store/store.js';
import { DatabaseHealth, type StoreLatency } from './database-health.js';
import { Lease } from './lease.js';
import { BUSY_PAUSE_MS, FULL_PAUSE_MS, LULL_PAUSE_MS, Pause, PollPace } from './pacing.js';
import { type RefusingRoutes, RowSender } from './row-sender.js';
import { SendWindow } from './send-window.js';
import { type StuckReport, TableSync } from './table-sync.js';

export interface RelayOptions {
  /** The longest pause between two looks at the table, which an idle relay reaches after ten times as long. Default 500. */
  pollMs?: number;
  /** How many messages one statement reads. The relay holds up to twice as many. Default 1000. */
  batchSize?: number;
  /** How long after a leader's crash another instance takes over. A slow database lengthens it. Default 10 000. */
  leaseMs?: number;
}

/** What the relays of one instance share. */
export interface RelayDeps {
  readonly host: ExtensionHost;
  readonly store: Store;
  readonly leases: LeaseStore;
  readonly latency: StoreLatency;
  readonly routes: RefusingRoutes;
  readonly stuck: StuckReport;
}

interface RelayRole {
  readonly owner: string;
  /** Set when the messages are another owner's. */
  readonly adopter?: Adopter;
  /** This relay has become the leader. */
  readonly leads?: () => void;
}

const FAILURE_PAUSE_MS = 250;
/** Stopping waits at least this long for confirms, and then for the database, so that a deploy sends no duplicates. */
const MIN_STOP_MS = 1000;

/** Carries one owner's committed messages to the broker while this instance holds the lease. */
export class Relay {
  readonly lease: Lease;
  readonly database: DatabaseHealth;
  private readonly sender: RowSender;
  private readonly window: SendWindow;
  private readonly tables: TableSync;
  private readonly pace: PollPace;
  private readonly pause: Pause;
  private readonly clock: Clock;
  private readonly store: RelayStore;
  private readonly rounds = new Semaphore(1);
  private readonly stopping = new AbortController();
  private stopped: Promise<void> | undefined;
  private flushedProgress: number = 0;
  private alarm: Timer | undefined;

  constructor(
    private readonly deps: RelayDeps,
    { batchSize, leaseMs, pollMs }: Required<RelayOptions>,
    { owner, adopter, leads }: RelayRole,
  ) {
    const { host, leases, latency, routes, stuck } = deps;
    const clock = (this.clock = host.clock);
    const store = (this.store = latency.timed(deps.store.relay(owner)));
    const gained = (): void => {
      this.window.abandon();
      this.pace.busy();
      this.pause.endWithin(0);
      leads?.();
    };
    this.lease = new Lease({ leases, latency, clock, owner, adopter, leaseMs, gained });
    this.database = new DatabaseHealth(latency, clock, host.log, leaseMs);
    this.pace = new PollPace(clock, pollMs);
    this.pause = new Pause(clock);
    this.sender = new RowSender(host, this.lease, routes);
    this.window = new SendWindow({
      batchSize,
      send: (row, signal) => this.sender.send(row, signal),
      drained: () => this.pause.endWithin(this.tables.isBehind ? 0 : BUSY_PAUSE_MS),
    });
    this.tables = new TableSync({ store, clock, window: this.window, stuck, batchSize, pollMs });
  }

  /** Runs until `stop`. */
  async run(): Promise<void> {
    void this.keepLease();
    while (!this.stopping.signal.aborted) await this.rest(await this.round(false));
  }

  /** Leads until nothing is due, or for about `forMs`, and stops. It gives whether any message has moved. */
  async runOnce(forMs: number): Promise<boolean> {
    await this.checkLease();
    void this.keepLease();
    let endsAt = Infinity;
    while (this.lease.isHeld && this.clock.elapsed() < endsAt && !this.stopping.signal.aborted) {
      const pauseMs = await this.round(false);
      if (this.database.failure || this.tables.isIdle) break;
      endsAt = Math.min(endsAt, this.clock.elapsed() + forMs);
      await this.rest(pauseMs);
    }
    await this.stop();
    return this.tables.progress > 0;
  }

  /** This process has written a message. Its commit cannot be seen from here, so the relay looks more often for a while. */
  expectCommit(): void {
    if (!this.lease.isHeld) return;
    this.pace.busy();
    this.pause.endWithin(BUSY_PAUSE_MS);
  }

  /** For the test kit: does a round now, and gives whether anything has moved since the last call. */
  async flush(): Promise<boolean> {
    if (!this.lease.isHeld || this.database.failure) await this.checkLease();
    await this.round(true);
    if (this.database.failure || this.stopping.signal.aborted) return false;
    // The kit's clock stops at each alarm, so a scheduled message leaves at its own time.
    const { scheduledMs } = await this.store.outlook();
    this.alarm?.cancel();
    if (scheduledMs > 0 && scheduledMs < Infinity)
      this.alarm = this.clock.delays().after(Math.ceil(scheduledMs), ignore);
    const hasMoved = this.tables.progress !== this.flushedProgress || !this.window.isEmpty;
    this.flushedProgress = this.tables.progress;
    return hasMoved;
  }

  stop(): Promise<void> {
    return (this.stopped ??= this.finish());
  }

  private async finish(): Promise<void> {
    this.stopping.abort();
    this.pause.endWithin(0);
    this.alarm?.cancel();
    const timeoutMs = Math.max(this.deps.host.settings.shutdownTimeoutMs, MIN_STOP_MS);
    const answered = this.window.finish();
    if (this.sender.brokerState() === 'open' && this.lease.isHeld)
      await this.clock.within(answered, timeoutMs, ignore);
    this.window.abandon();
    const steppedDown = this.rounds.run(() => this.database.attempt('round', () => this.stepDown()));
    // After its length the lease has ended by itself, and the next leader sends what was not deleted.
    const leaseMs = Math.max(this.lease.lengthMs, MIN_STOP_MS);
    await this.clock.within(steppedDown, Math.min(timeoutMs, leaseMs), ignore);
  }

  /** The lease has a loop of its own, since a round has several statements, and each may wait for a connection. */
  private async keepLease(): Promise<void> {
    const { signal } = this.stopping;
    while (!signal.aborted) {
      const isChecked = this.lease.msUntilCheck > 0 || (await this.checkLease());
      // A lease that is given up in between is due for a check at once.
      const dueInMs = isChecked ? Math.ceil(this.lease.msUntilCheck) : Infinity;
      await this.clock.sleep(Math.min(dueInMs, FAILURE_PAUSE_MS), signal);
    }
  }

  private async checkLease(): Promise<boolean> {
    if (this.stopping.signal.aborted || this.sender.brokerState() === 'down') return false;
    return (await this.database.attempt('lease', () => this.lease.check().then(() => true))) ?? false;
  }

  private async rest(pauseMs: number): Promise<void> {
    if (!this.stopping.signal.aborted) await this.pause.wait(pauseMs);
  }

  /** Gives the pause before the next round. It never rejects. */
  private round(isForced: boolean): Promise<number> {
    return this.rounds.run(async () => {
      if (this.stopping.signal.aborted) return 0;
      return (await this.database.attempt('round', () => this.leadIfPossible(isForced))) ?? FAILURE_PAUSE_MS;
    });
  }

  private async leadIfPossible(isForced: boolean): Promise<number> {
    const { lease, window, tables, pace } = this;
    // Another instance may still reach the broker.
    if (this.sender.brokerState() === 'down') return this.stepDown().then(() => FAILURE_PAUSE_MS);
    if (!lease.isHeld) window.abandon();
    const before = tables.progress;
    await tables.settle();
    if (!lease.isHeld) return FAILURE_PAUSE_MS;
    const hasMore = await tables.take(isForced);
    if (tables.progress > before) pace.busy();
    if (hasMore) return 0;
    const pauseMs = Math.max(pace.nextPauseMs(), tables.isBehind ? FULL_PAUSE_MS : 0);
    return Math.min(pauseMs, tables.msUntilDue, window.isEmpty ? Infinity : LULL_PAUSE_MS);
  }

  private async stepDown(): Promise<void> {
    this.window.abandon();
    await this.tables.settle();
    await this.lease.release();
  }
}
