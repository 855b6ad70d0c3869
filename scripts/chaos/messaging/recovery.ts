import type { Checker } from './checker.js';
import type { Entry } from './protocol.js';
import type { Kind } from './workload.js';

/** Every worker has to take these again. For the other kinds, one worker is enough. */
const ON_EVERY_APP: readonly Kind[] = ['job', 'event', 'call'];

export interface Expectations {
  readonly workers: readonly string[];
  readonly kinds: readonly Kind[];
  readonly prefetch: number;
  readonly checker: Pick<Checker, 'sendingOf'>;
}

/** Measures how long after `since` each part is seen to work. */
export class Recovery {
  /** The messages that each part began. A part is named `app kind`. */
  private readonly begun = new Map<string, Set<number>>();
  private readonly workedAt = new Map<string, number>();

  constructor(
    private readonly since: number,
    private readonly expected: Expectations,
  ) {}

  read(entry: Entry, app: string): void {
    const { checker, prefetch } = this.expected;
    if (entry.is === 'resolved') {
      const sent = checker.sendingOf(entry.n);
      if (sent && sent.at >= this.since) this.works(`producer ${sent.kind}`, entry.at);
    } else if (entry.is === 'began' && entry.at >= this.since) {
      const part = `${app} ${entry.kind}`;
      if (this.workedAt.has(part)) return;
      const begun = (this.begun.get(part) ?? new Set<number>()).add(entry.n);
      this.begun.set(part, begun);
      // Up to `prefetch` may have been delivered before the fault, so only one more proves a live consumer.
      if (begun.size <= prefetch && (checker.sendingOf(entry.n)?.at ?? 0) <= this.since) return;
      this.works(part, entry.at);
      this.works(`any worker's ${entry.kind}`, entry.at);
    }
  }

  /** Until the slowest worker took jobs again. */
  get consumingMs(): number | undefined {
    return this.slowest(this.expected.workers.map((worker) => `${worker} job`));
  }

  /** Until every kind of message was taken again, and a new job, event and call succeeded for the producer. */
  get everythingMs(): number | undefined {
    return this.slowest(this.parts);
  }

  get missing(): string[] {
    return this.parts.filter((part) => !this.workedAt.has(part));
  }

  private get parts(): string[] {
    const apps = ['producer', ...this.expected.workers];
    return this.expected.kinds.flatMap((kind) =>
      ON_EVERY_APP.includes(kind) ? apps.map((app) => `${app} ${kind}`) : `any worker's ${kind}`,
    );
  }

  private works(part: string, at: number): void {
    if (!this.workedAt.has(part)) this.workedAt.set(part, at);
  }

  private slowest(parts: readonly string[]): number | undefined {
    const last = Math.max(...parts.map((part) => this.workedAt.get(part) ?? Infinity));
    return last === Infinity ? undefined : Math.round(last - this.since);
  }
}
