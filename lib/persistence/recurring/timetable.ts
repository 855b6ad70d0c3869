import { Cron, CronPattern } from 'croner';

const MODE = '5-or-6-parts';
const DAY_MS = 86_400_000;

/**
 * The times that a cron expression names in a time zone, in epoch milliseconds. A local time that a clock change skips
 * falls due at the change, and one that it repeats falls due the first time. An expression for every hour of the day
 * keeps its rhythm instead, so that it neither rests for an hour nor runs out of turn.
 */
export class Timetable {
  /** Croner starts no timer for an expression without a function. */
  private readonly times: Cron;
  /**
   * Set when this class applies the zone, and croner only finds local times. Croner itself would run `0 2,3 * * *`
   * twice in the repeated hour, and drop `* 2 * * *` in the skipped one.
   */
  private readonly zone: Intl.DateTimeFormat | undefined;

  /** Throws for a bad expression or zone. */
  constructor(
    readonly cron: string,
    readonly timeZone: string,
  ) {
    const isForEveryHour = new CronPattern(cron, undefined, { mode: MODE }).hour.every(Boolean);
    const isZoned = isForEveryHour && timeZone !== 'UTC';
    this.times = new Cron(cron, { mode: MODE, ...(isZoned ? { timezone: timeZone } : { utcOffset: 0 }) });
    if (!isForEveryHour)
      this.zone = new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset' });
  }

  /** The first time after `afterMs`, or `Infinity`. */
  next(afterMs: number): number {
    if (!this.zone) return this.match(afterMs);
    for (let localMs = afterMs + this.offsetAt(afterMs); ;) {
      localMs = this.match(localMs);
      const atMs = localMs === Infinity ? Infinity : this.firstReaching(localMs);
      if (atMs > afterMs) return atMs;
    }
  }

  /** The last time up to `untilMs`, given one such time. It bisects, since a downtime may span millions. */
  last(knownMs: number, untilMs: number): number {
    let [lowMs, highMs] = [knownMs, untilMs];
    while (lowMs < highMs) {
      const middleMs = Math.floor((lowMs + highMs) / 2);
      const nextMs = this.next(middleMs);
      if (nextMs <= untilMs) lowMs = nextMs;
      else highMs = middleMs;
    }
    return lowMs;
  }

  private match(afterMs: number): number {
    return this.times.nextRun(new Date(afterMs))?.getTime() ?? Infinity;
  }

  /** The first moment at which the zone's clocks show this local time, or a later one. */
  private firstReaching(localMs: number): number {
    const [before, after] = [this.offsetAt(localMs - DAY_MS), this.offsetAt(localMs + DAY_MS)];
    for (const offset of [before, after])
      if (this.offsetAt(localMs - offset) === offset) return localMs - offset;
    let [earlyMs, lateMs] = [localMs - after, localMs - before];
    while (lateMs - earlyMs > 1) {
      const middleMs = Math.floor((earlyMs + lateMs) / 2);
      if (this.offsetAt(middleMs) === before) earlyMs = middleMs;
      else lateMs = middleMs;
    }
    return lateMs;
  }

  private offsetAt(atMs: number): number {
    const [, sign, hours = 0, minutes = 0] = /GMT([+-])(\d+):(\d+)/.exec(this.zone!.format(atMs)) ?? [];
    return (sign === '-' ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60_000;
  }
}

export type MissedPolicy = 'once' | 'skip' | 'all';

/** An occurrence that is later than this was missed. A deploy or a takeover is over sooner, and so loses none. */
const MISSED_AFTER_MS = 60_000;
const MAX_AT_ONCE = 100;

interface Due {
  /** The occurrences to send. */
  readonly times: readonly number[];
  /** The time up to which nothing is left after them. */
  readonly throughMs: number;
  /** The first occurrence that `missed` drops, if it drops any. */
  readonly droppedFromMs?: number;
}

/** What is to be sent at `nowMs`, when all up to `throughMs` has been dealt with. */
export function dueTimes(timetable: Timetable, missed: MissedPolicy, throughMs: number, nowMs: number): Due {
  const firstMs = timetable.next(throughMs);
  if (missed !== 'all' && nowMs - firstMs > MISSED_AFTER_MS) {
    const lastMs = timetable.last(firstMs, nowMs);
    const times = missed === 'once' || nowMs - lastMs <= MISSED_AFTER_MS ? [lastMs] : [];
    return { times, throughMs: nowMs, droppedFromMs: times[0] === firstMs ? undefined : firstMs };
  }
  const times: number[] = [];
  for (let atMs = firstMs; atMs <= nowMs; atMs = timetable.next(atMs))
    if (times.push(atMs) === MAX_AT_ONCE) return { times, throughMs: atMs };
  // A clock that is set back must not bring an occurrence round again.
  return { times, throughMs: Math.max(throughMs, nowMs) };
}
