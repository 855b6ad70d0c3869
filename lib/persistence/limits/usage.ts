import type { Rate } from './board.js';

/** A window's starts are kept in about this many groups. A group counts until its last start has left the window. */
const GROUPS_PER_WINDOW = 64;

/** This process's recent starts under one limit, in groups, so that a note stays small at any rate. */
export class StartLog {
  groups: { readonly from: number; at: number; count: number }[] = [];
  private spanMs: number = 0;

  add(at: number): void {
    const last = this.groups.at(-1);
    if (!last || at - last.from > this.spanMs) return void this.groups.push({ from: at, at, count: 1 });
    last.at = at;
    last.count++;
  }

  /** Forgets what has left every window, and joins groups that have left the shorter ones. */
  trim(rates: readonly Rate[], now: number): void {
    const windows = rates.map(({ perMs }) => perMs).sort((a, b) => a - b);
    this.spanMs = (windows[0] ?? Infinity) / GROUPS_PER_WINDOW;
    const kept: StartLog['groups'] = [];
    for (const group of this.groups) {
      const windowMs = windows.find((perMs) => group.at > now - perMs);
      if (windowMs === undefined) continue;
      const last = kept.at(-1);
      if (!last || group.at - last.from > windowMs / GROUPS_PER_WINDOW) kept.push(group);
      else Object.assign(last, { at: group.at, count: last.count + group.count });
    }
    this.groups = kept;
  }
}

const PERIOD_MS = 100;

/** How busy this process has been just now. It claims as much ahead, so that a busy handler does not wait for each post. */
export class RecentDemand {
  private since: number = -Infinity;
  private present = { starts: 0, tasks: 0 };
  private previous = { starts: 0, tasks: 0 };

  /** `tasks` is how many wait or run, with the one that starts. */
  started(tasks: number, now: number): void {
    this.roll(now);
    this.present.starts++;
    this.present.tasks = Math.max(this.present.tasks, tasks);
  }

  read(now: number): { readonly starts: number; readonly tasks: number } {
    this.roll(now);
    const { present, previous } = this;
    return { starts: present.starts + previous.starts, tasks: Math.max(present.tasks, previous.tasks) };
  }

  private roll(now: number): void {
    if (now - this.since < PERIOD_MS) return;
    this.previous = now - this.since < 2 * PERIOD_MS ? this.present : { starts: 0, tasks: 0 };
    this.present = { starts: 0, tasks: 0 };
    this.since = now;
  }
}
