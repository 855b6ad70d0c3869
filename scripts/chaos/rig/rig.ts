import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Broker } from '../../broker/index.js';
import type { TcpProxy } from '../../broker/tcp-proxy.js';
import { AppProcess } from './app-process.js';
import { type AppEntry, JournalReader, now } from './journal.js';
import type { AppSettings } from './settings.js';

const POLL_MS = 25;
export const PATIENCE_MS = 120_000;

/** The run cannot go on, and the library is to blame. */
export class Hang extends Error {}

/** The brokers, a proxy before each, the apps, and the reading of their journals. Every scenario runs on one. */
export class Rig {
  /** What went wrong that no journal shows, such as a part that did not recover. */
  readonly problems: string[] = [];
  private readonly apps: AppProcess<never>[] = [];
  private readonly journals: { readNews(): void; close(): void }[] = [];
  private readonly notices = new Map<string, number>();
  private readonly startedAt = now();
  private readonly reading = setInterval(() => this.readJournals(), POLL_MS);

  constructor(
    readonly nodes: readonly Broker[],
    readonly proxies: readonly TcpProxy[],
    readonly settings: Omit<AppSettings, 'name' | 'urls'>,
  ) {}

  get seconds(): number {
    return (now() - this.startedAt) / 1000;
  }

  /** Adds an app that runs the bundled `script`, and passes each entry of its journal to `read`. */
  addApp<Command, Entry>(
    name: string,
    { script, restarts = false, databaseUrl }: { script: string; restarts?: boolean; databaseUrl?: string },
    read: (entry: Entry | AppEntry, app: string) => void,
  ): AppProcess<Command> {
    // Each app starts on another node.
    const urls = this.proxies.map((_, at, all) => all[(at + this.apps.length) % all.length]!.url);
    const app = new AppProcess<Command>(script, { ...this.settings, name, urls, databaseUrl }, restarts);
    const journal = new JournalReader<AppEntry>(join(this.settings.folder, `${name}.jsonl`));
    const readNews = (): void => {
      for (const entry of journal.newEntries()) {
        this.noteVitals(app, entry);
        read(entry, name);
      }
    };
    this.apps.push(app);
    this.journals.push({ readNews, close: () => journal.close() });
    return app;
  }

  /** Resolves with whether the condition came true in time. */
  async until(condition: () => boolean, timeoutMs: number): Promise<boolean> {
    for (const giveUpAt = now() + timeoutMs; now() < giveUpAt; await sleep(POLL_MS)) {
      if (condition()) return true;
    }
    return condition();
  }

  /** Throws a `Hang` with the text `otherwise` when the time is over, or sooner when an app has crashed for good. */
  async expect(otherwise: string, condition: () => boolean, timeoutMs: number = PATIENCE_MS): Promise<void> {
    const isHopeless = (): boolean => this.apps.some((app) => app.crashes.length > 0 && !app.isRunning);
    await this.until(() => condition() || isHopeless(), timeoutMs);
    if (!condition()) throw new Hang(otherwise);
  }

  /** Runs a part of the scenario. A `Hang` ends that part and fails the run, which still gets its report. */
  async attempt(part: () => Promise<void>): Promise<void> {
    try {
      await part();
    } catch (error) {
      if (!(error instanceof Hang)) throw error;
      this.problems.push(error.message);
    }
  }

  /** How many notices of this type the apps have had. */
  noticed(type: string): number {
    return this.notices.get(type) ?? 0;
  }

  /** The problems, with the apps that crashed or did not end. */
  allProblems(): string[] {
    const hangs = this.apps
      .filter((app) => app.hangs > 0)
      .map(({ name }) => `${name} did not end when asked to`);
    return [...this.problems, ...hangs, ...new Set(this.apps.flatMap((app) => app.crashes))];
  }

  say(line: string): void {
    console.log(`${this.seconds.toFixed(0).padStart(4)} s  ${line}`);
  }

  readJournals(): void {
    for (const journal of this.journals) journal.readNews();
  }

  async close(): Promise<void> {
    clearInterval(this.reading);
    await Promise.all(this.apps.map((app) => app.end('SIGKILL')));
    for (const proxy of this.proxies) proxy.close();
    for (const journal of this.journals) journal.close();
  }

  private noteVitals(app: AppProcess<never>, entry: AppEntry): void {
    if (entry.is === 'memory') app.peakRss = Math.max(app.peakRss, entry.rss);
    else if (entry.is === 'retained') app.retained.push(entry);
    else if (entry.is === 'ready') app.isReady = true;
    else if (entry.is === 'rested') app.rests++;
    else if (entry.is === 'notice') this.notices.set(entry.type, this.noticed(entry.type) + 1);
  }
}
