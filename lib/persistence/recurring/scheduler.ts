import { Semaphore } from '../../primitives/async.js';
import { MAX_DELAY_MS, type Timer } from '../../primitives/clock.js';
import { errorText, ignore } from '../../primitives/errors.js';
import type { RecurringJobHealth } from '../../runtime/rabbit-monitor.js';
import { ABANDONED_MS, isAttended, type JobId, type JobRow } from '../store/recurring-store.js';
import { databaseError } from '../store/store.js';
import { writeEnvelope } from '../store/stored-text.js';
import { buildOccurrence, type JobAddress, outboxKeyOf } from './occurrence.js';
import type { RecurringDeps } from './recurring-jobs.js';
import { dueTimes, type MissedPolicy, type Timetable } from './timetable.js';

export interface Job extends JobAddress {
  readonly timetable: Timetable;
  readonly missed: MissedPolicy;
}

const LOOK_MS = ABANDONED_MS / 3;
/** The pause after a failure, and while this instance's consumer takes no messages. */
const RETRY_MS = 1000;
const STOP_MS = 1000;

/**
 * Turns one job's occurrences into messages. Every instance tries at each occurrence, and the store lets one of them
 * move the schedule on, together with its messages. So there is no leader to lose, and nothing is stored ahead of its
 * time that a deploy would have to cancel.
 */
export class Scheduler {
  private readonly id: JobId;
  private readonly looks = new Semaphore(1);
  private timers: Timer[] = [];
  private phase: 'new' | 'running' | 'stopped' = 'new';
  /** When this instance first read the job, on the store's clock of leases. */
  private startedMs: number | undefined;
  private nextMs: number | null = null;
  private error: string | undefined;
  /** The last look was put off or has failed. */
  private isBehind: boolean = false;
  private lookedAt: number = 0;
  private hasSent: boolean = false;

  constructor(
    private readonly job: Job,
    private readonly deps: RecurringDeps,
  ) {
    this.id = { owner: deps.owner, name: job.name };
  }

  get health(): RecurringJobHealth {
    const { job, nextMs, error } = this;
    return {
      name: job.name,
      nextAt: nextMs === null ? null : new Date(nextMs).toISOString(),
      ...(error && { error }),
    };
  }

  /** Records a new job, whose occurrences count from now. A failure, such as a missing grant, fails the boot. */
  async start(): Promise<void> {
    const { store } = this.deps;
    try {
      const row = await store.read(this.id);
      this.startedMs = row.realNowMs;
      if (!row.schedule) await this.advance(row, [], row.nowMs);
    } catch (cause) {
      throw databaseError(`The recurring job "${this.job.name}" cannot be stored`, cause);
    }
    if (this.phase !== 'new') return;
    this.phase = 'running';
    await this.look(true);
  }

  async stop(): Promise<void> {
    this.phase = 'stopped';
    this.setTimers(() => []);
    await this.deps.host.clock.within(
      this.looks.run(async () => undefined),
      STOP_MS,
      ignore,
    );
  }

  /** For the test kit, whose time jumps over the looks between two occurrences. Only the alarm makes an occurrence due. */
  async flush(): Promise<boolean> {
    await this.looks.run(async () => undefined);
    if (this.isBehind) await this.look(true);
    else if (this.deps.host.clock.delays().elapsed() - this.lookedAt >= LOOK_MS) await this.look(false);
    const { hasSent } = this;
    this.hasSent = false;
    return hasSent;
  }

  /** Never rejects. */
  private look(maySend: boolean): Promise<void> {
    return this.looks.run(async () => {
      if (this.phase !== 'running') return;
      const { clock } = this.deps.host;
      this.lookedAt = clock.delays().elapsed();
      const dueInMs = this.canRun()
        ? await this.attend(maySend).catch((error) => this.failed(error))
        : undefined;
      this.isBehind = dueInMs === undefined;
      if (!this.isBehind) this.error = undefined;
      if (this.phase !== 'running' || (!maySend && !this.isBehind)) return;
      const wake = (): void => void this.look(true);
      this.setTimers(() =>
        dueInMs === undefined
          ? [clock.after(RETRY_MS, wake)]
          : [clock.after(LOOK_MS, wake), clock.delays().alarm(Math.min(dueInMs, MAX_DELAY_MS), wake)],
      );
    });
  }

  /** A pause, a shutdown or an outage of the broker is downtime, so that `missed` decides, and no backlog grows. */
  private canRun(): boolean {
    const { monitor } = this.deps.host;
    const state = monitor.status().consumers.find(({ queue }) => queue === this.job.queue)?.state;
    return monitor.phase === 'running' && (state === 'consuming' || state === 'standby');
  }

  /** Sends what is due, and gives the time until the next occurrence. */
  private async attend(maySend: boolean): Promise<number> {
    const { timetable, missed, name } = this.job;
    const { store, host } = this.deps;
    while (this.phase === 'running') {
      const row = await store.read(this.id);
      const { schedule, nowMs } = row;
      const readAt = host.clock.delays().elapsed();
      this.nextMs = schedule?.nextMs ?? null;
      if (this.isOverruled(row)) return timetable.next(nowMs) - nowMs;
      const due = dueTimes(timetable, missed, schedule?.throughMs ?? nowMs, nowMs);
      const hasWork = due.times.length > 0 || due.droppedFromMs !== undefined;
      if (hasWork && !maySend) break;
      if ((hasWork || !this.isFresh(row)) && !(await this.advance(row, due.times, due.throughMs))) continue;
      if (due.droppedFromMs !== undefined)
        host.log.warn(
          `The recurring job "${name}" has missed its occurrences since ${new Date(due.droppedFromMs).toISOString()}. ` +
            `Next: ${due.times.length > 0 ? 'one run, for the latest' : 'its next occurrence'}, as missed: '${missed}' says.`,
        );
      if (due.throughMs < nowMs) continue;
      const passedMs = host.clock.delays().elapsed() - readAt;
      return Math.max(Math.ceil(timetable.next(due.throughMs) - nowMs - passedMs), 1);
    }
    return Infinity;
  }

  private isOwn({ schedule }: JobRow): boolean {
    const { cron, timeZone } = this.job.timetable;
    return schedule?.cron === cron && schedule.timeZone === timeZone;
  }

  /** While instances differ, as in a deploy or a rollback, the schedule of the one that started last is in force. */
  private isOverruled(row: JobRow): boolean {
    return !this.isOwn(row) && isAttended(row) && row.schedule!.startedMs >= this.startedMs!;
  }

  /** Whether the row already says what this instance would write. */
  private isFresh(row: JobRow): boolean {
    if (!this.isOwn(row)) return false;
    const { startedMs, seenMs, throughMs } = row.schedule!;
    return (
      startedMs >= this.startedMs! && Math.max(row.realNowMs - seenMs, row.nowMs - throughMs) < LOOK_MS / 2
    );
  }

  /** Gives `false` when another instance has changed the row first. */
  private async advance(row: JobRow, times: readonly number[], throughMs: number): Promise<boolean> {
    const { job, deps } = this;
    const { cron, timeZone } = job.timetable;
    const built = await Promise.all(times.map((atMs) => buildOccurrence(deps.host, job, atMs, false)));
    const followingMs = job.timetable.next(throughMs);
    const nextMs = followingMs === Infinity ? null : followingMs;
    const startedMs = Math.max(this.startedMs!, this.isOwn(row) ? row.schedule!.startedMs : 0);
    const isDone = await deps.store.advance(this.id, row.revision, {
      revision: deps.host.clock.newId(),
      schedule: { cron, timeZone, throughMs, nextMs, startedMs, seenMs: row.realNowMs },
      key: outboxKeyOf(job),
      messages: built.map((message) => ({ envelope: writeEnvelope(message), body: message.body })),
    });
    if (isDone) this.nextMs = nextMs;
    if (times.length === 0) return isDone;
    this.hasSent ||= isDone;
    // The relay may be this instance's even when another has written the messages.
    deps.written();
    return isDone;
  }

  private failed(error: unknown): undefined {
    if (this.error === undefined && this.phase === 'running')
      this.deps.host.log.warn(
        `The recurring job "${this.job.name}" cannot be scheduled: ${errorText(error)}. Next: a try each second.`,
      );
    this.error = errorText(error);
  }

  private setTimers(create: () => Timer[]): void {
    for (const timer of this.timers) timer.cancel();
    this.timers = create();
  }
}
