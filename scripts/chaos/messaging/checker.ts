import { type Findings, judge } from './findings.js';
import { outOfOrder } from './order.js';
import type { Entry, Found } from './protocol.js';
import { StallFinder } from './stalls.js';
import { Story } from './story.js';
import { answerTo, isRequest } from './workload.js';

/**
 * Gathers the journals and the queues' contents, and judges a run from those alone. It uses no code of the library.
 * Each journal has to be read in its own order, but the journals may be interleaved in any way.
 */
export class Checker {
  lastRunAt: number = 0;
  private readonly stories = new Map<number, Story>();
  private readonly stalls = new StallFinder();
  private readonly outlived: number[] = [];
  private readonly notExported: number[] = [];
  private publishingLostAt: number = -Infinity;
  private replayedAt: number = -Infinity;

  read(entry: Entry, app?: string): void {
    switch (entry.is) {
      case 'sent':
        this.storyOf(entry.n).sent = entry;
        break;
      case 'resolved':
      case 'failed':
        return this.readEnd(entry);
      case 'began':
        return this.readRun(entry);
      case 'handled':
        this.storyOf(entry.n).handled++;
        break;
      case 'parked':
        this.storyOf(entry.n).parkedAt = Math.min(this.storyOf(entry.n).parkedAt, entry.at);
        break;
      case 'outlived':
        this.outlived.push(entry.n);
        break;
      case 'health':
        return this.stalls.noteHealth(entry.at, entry.isUp);
      case 'exported':
        return this.readExport(entry);
      case 'replayed':
        this.replayedAt = entry.at;
        break;
      case 'notice':
        if (app === 'producer' && (entry.type === 'disconnected' || entry.type === 'channel-error'))
          this.publishingLostAt = entry.at;
    }
  }

  found({ n, intact, place, poisonReason }: Found): void {
    const story = this.storyOf(n);
    story.isFalse ||= !intact;
    story.found[place]++;
    if (poisonReason === 'crash-loop') story.parkedAsCrashLoop++;
  }

  sendingOf(n: number): Story['sent'] {
    return this.stories.get(n)?.sent;
  }

  /** `workerDeaths` bounds how many healthy messages may be taken for the cause of a crash loop. */
  findings(workerDeaths: number = 0): Findings {
    return {
      ...judge(this.stories, workerDeaths),
      outOfOrder: outOfOrder(this.stories),
      silentStalls: this.stalls.silentStalls(this.stories),
      outlived: this.outlived,
      notExported: this.notExported,
    };
  }

  private readEnd(entry: Extract<Entry, { is: 'resolved' | 'failed' }>): void {
    // One process writes both entries, so the sending was read first.
    const story = this.storyOf(entry.n);
    story.endedAt = entry.at;
    story.mayBeResent = this.publishingLostAt >= (story.sent?.at ?? 0);
    if (entry.is === 'failed') {
      story.end = entry.maybeDelivered === false ? 'refused' : 'unknown';
      story.errorCode = entry.code;
    } else {
      story.end = 'resolved';
      story.isFalse ||= !!story.sent && isRequest(story.sent.kind) && entry.answer !== answerTo(entry.n);
    }
  }

  private readRun(entry: Extract<Entry, { is: 'began' }>): void {
    const story = this.storyOf(entry.n);
    story.runs++;
    story.isFalse ||= !entry.intact;
    story.ranInSeveralHandlers ||= entry.kind !== (story.firstRun ?? entry).kind;
    if (entry.at < (story.firstRun?.at ?? Infinity)) story.firstRun = entry;
    this.stalls.noteRun(entry.kind, entry.at);
    this.lastRunAt = Math.max(this.lastRunAt, entry.at);
  }

  /** An export has to hold each message that was parked when it began, and that no replay can have moved. */
  private readExport({ at, kind, numbers }: Extract<Entry, { is: 'exported' }>): void {
    const exported = new Set(numbers);
    for (const [n, { sent, parkedAt, found }] of this.stories) {
      const wasThere =
        sent?.kind === kind && sent.at > this.replayedAt && parkedAt < at && found.parked === 0;
      if (wasThere && !exported.has(n)) this.notExported.push(n);
    }
  }

  private storyOf(n: number): Story {
    let story = this.stories.get(n);
    if (!story) this.stories.set(n, (story = new Story()));
    return story;
  }
}
