import type { Stories } from './story.js';
import { isRequest, type Kind } from './workload.js';

/** Health has 30 s to report a consumer that makes no progress. */
export const MAX_SILENT_STALL_SECONDS = 35;

const secondOf = (at: number): number => Math.floor(at / 1000);

/** Finds the times in which messages waited, no handler for them began, and no worker's health said `down`. */
export class StallFinder {
  private readonly upSeconds = new Set<number>();
  private readonly downSeconds = new Set<number>();
  private readonly busySeconds = new Map<Kind, Set<number>>();
  private lastSecond: number = 0;

  noteHealth(at: number, isUp: boolean): void {
    (isUp ? this.upSeconds : this.downSeconds).add(secondOf(at));
    this.lastSecond = Math.max(this.lastSecond, secondOf(at));
  }

  noteRun(kind: Kind, at: number): void {
    this.busySeconds.set(kind, (this.busySeconds.get(kind) ?? new Set<number>()).add(secondOf(at)));
  }

  /** The kinds of message that had such a stall. */
  silentStalls(stories: Stories): Kind[] {
    const stalled = new Set<Kind>();
    for (const { sent, end, endedAt, firstRun, found } of stories.values()) {
      // A message that never ran and is in no queue did not wait: it is lost, which has a count of its own.
      const hasWaited = end === 'resolved' && (firstRun !== undefined || found.queued > 0);
      if (!sent || !hasWaited || isRequest(sent.kind) || stalled.has(sent.kind)) continue;
      const until = firstRun ? secondOf(firstRun.at) : this.lastSecond;
      if (this.wasSilent(sent.kind, secondOf(endedAt), until)) stalled.add(sent.kind);
    }
    return [...stalled];
  }

  private wasSilent(kind: Kind, from: number, until: number): boolean {
    let silentSeconds = 0;
    for (let second = from; second <= until; second++) {
      if (this.busySeconds.get(kind)?.has(second) || this.downSeconds.has(second)) silentSeconds = 0;
      else if (this.upSeconds.has(second) && ++silentSeconds > MAX_SILENT_STALL_SECONDS) return true;
    }
    return false;
  }
}
