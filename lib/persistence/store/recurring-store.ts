import type { RecurringRun } from '../views.js';

/**
 * One row for each recurring job. A row has two independent parts: the schedule, which changes by compare-and-set, and
 * the runs, which only the holder of the run's lease writes. No method leaves a lock behind for a frozen process to keep.
 */
export interface RecurringStore {
  /** Gives a job that has no row too, without a schedule. */
  read(job: JobId): Promise<JobRow>;
  /** The jobs that have a row, by owner and name. Without an owner, those of all. */
  list(owner: string | undefined): Promise<JobRow[]>;
  /**
   * Replaces the schedule and adds the messages to the owner's outbox, in their order, if the row still has the revision
   * that was read. Otherwise it does nothing, and gives `false`.
   */
  advance(job: JobId, revision: string | undefined, change: ScheduleChange): Promise<boolean>;
  /** Takes the run's lease, and gives the runs so far. Gives `undefined` while the lease is another holder's. */
  claimRun(job: JobId, holder: string, leaseMs: number): Promise<StoredRuns | undefined>;
  /** Stores the runs and renews the lease, or ends it with 0. Does nothing once another holder has claimed it. */
  saveRuns(job: JobId, holder: string, leaseMs: number, runs: StoredRuns): Promise<void>;
}

export interface JobId {
  readonly owner: string;
  readonly name: string;
}

export interface JobRow extends JobId {
  /** The store's time at the read, in epoch milliseconds. */
  readonly nowMs: number;
  /** The same on the clock of leases, which the test kit does not move. */
  readonly realNowMs: number;
  readonly revision: string | undefined;
  readonly schedule: StoredSchedule | undefined;
  readonly runs: StoredRuns;
  /** Whether the run's lease is held. */
  readonly isRunning: boolean;
}

export interface ScheduleChange {
  /** A value that the row has never had. */
  readonly revision: string;
  readonly schedule: StoredSchedule;
  /** The outbox's ordering key for the messages. */
  readonly key: string;
  readonly messages: readonly { readonly envelope: string; readonly body: Buffer }[];
}

// These two are stored as JSON, so their fields may only be added to.

export interface StoredSchedule {
  readonly cron: string;
  readonly timeZone: string;
  /** Every occurrence up to this time has been sent or passed over, by whichever schedule was in force. */
  readonly throughMs: number;
  readonly nextMs: number | null;
  /** When the youngest instance with this schedule started, on the clock of leases. */
  readonly startedMs: number;
  /** When an instance with this schedule last attended to it, on the clock of leases. */
  readonly seenMs: number;
}

export interface StoredRuns {
  readonly last?: RecurringRun;
  readonly lastSuccessAt?: string;
  /** The ids of the latest messages that were handled, oldest first. */
  readonly handled?: readonly string[];
}

/** A schedule that no instance has attended to for this long is no longer in force. */
export const ABANDONED_MS = 30_000;

export const isAttended = ({ schedule, realNowMs }: JobRow): boolean =>
  schedule !== undefined && realNowMs - schedule.seenMs < ABANDONED_MS;
