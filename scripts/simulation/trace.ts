import { createHash } from 'node:crypto';
import type { Scheduler } from './time/scheduler.js';

interface Entry {
  readonly at: number;
  readonly who: string;
  readonly text: string;
}

/** These always belong in an excerpt. */
const STORY = new Set(['setup', 'fault', 'run']);
const EXCERPT_LINES = 30;
const EXCERPT_WIDTH = 220;

/** What happened in one run, in order. */
export class Trace {
  private readonly entries: Entry[] = [];

  constructor(private readonly scheduler: Scheduler) {}

  get lines(): string[] {
    return this.entries.map(lineOf);
  }

  /** Equal for two runs only if they took the same steps. */
  get digest(): string {
    const text = this.entries.map(({ at, who, text }) => `${at} ${who} ${text}`).join('\n');
    return createHash('sha1').update(`${this.scheduler.steps}\n${text}`).digest('hex').slice(0, 16);
  }

  /** `who` is an instance's name, or `setup`, `fault`, `run`, `broker` and the like. */
  note(who: string, text: string): void {
    this.entries.push({ at: this.scheduler.now, who, text });
  }

  /** The setup, the faults, and the last lines that have one of `subjects` as a word. Without any, the last lines. */
  excerpt(subjects: readonly string[]): string[] {
    const isAbout = ({ who, text }: Entry): boolean =>
      subjects.length === 0 || [who, ...text.split(/[\s",:;()]+/)].some((word) => subjects.includes(word));
    const others = this.entries.filter((entry) => !STORY.has(entry.who) && isAbout(entry));
    const shown = new Set(others.slice(-EXCERPT_LINES));
    return this.entries
      .filter((entry) => STORY.has(entry.who) || shown.has(entry))
      .map((entry) => (entry.who === 'setup' ? lineOf(entry) : lineOf(entry).slice(0, EXCERPT_WIDTH)));
  }
}

function lineOf({ at, who, text }: Entry): string {
  return `${(at / 1000).toFixed(4).padStart(10)}  ${who.padEnd(6)}  ${text}`;
}
