import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { AppProcess } from '../rig/app-process.js';
import { now } from '../rig/journal.js';
import type { Rig } from '../rig/rig.js';
import { Checker } from './checker.js';
import type { Command, Entry } from './protocol.js';
import { Recovery } from './recovery.js';
import { flowingKinds, type Kind, type Switch } from './workload.js';

/** The apps of the messaging scenario on a rig, and what their journals have shown so far. */
export class Stage {
  readonly checker = new Checker();
  readonly producer: AppProcess<Command>;
  readonly workers: readonly AppProcess<never>[];
  /** Runs only from its fault on. */
  readonly fragileWorker: AppProcess<never>;
  /** The kinds of message whose handlers a recovery waits for. */
  kinds: readonly Kind[];
  /** A node has returned, and its replicas may still be behind. */
  mayLag: boolean = false;
  exported: number = 0;
  replayed: number = 0;
  private readonly counts = new Map<string, number>();
  private recovery: Recovery | undefined;

  constructor(readonly rig: Rig) {
    const read = (entry: Entry, app: string): void => this.read(entry, app);
    this.kinds = flowingKinds(rig.settings.isReleased);
    // The producer is never restarted, since a second one would use the numbers again.
    this.producer = rig.addApp<Command, Entry>('producer', { script: 'producer' }, read);
    this.workers = ['worker-1', 'worker-2'].map((name) =>
      rig.addApp<never, Entry>(name, { script: 'worker', restarts: true }, read),
    );
    this.fragileWorker = rig.addApp<never, Entry>('fragile-worker', { script: 'fragile-worker' }, read);
  }

  /** Starts the clock that measures the recovery from a fault. */
  startClock(): Recovery {
    const { checker, kinds, rig } = this;
    const workers = this.workers.map(({ name }) => name);
    return (this.recovery = new Recovery(now(), {
      checker,
      kinds,
      workers,
      prefetch: rig.settings.prefetch,
    }));
  }

  /** Gives a function that counts the entries from now on, by a key such as `operated` or `parked job killer`. */
  watch(key: string): () => number {
    const before = this.counts.get(key) ?? 0;
    return () => (this.counts.get(key) ?? 0) - before;
  }

  async whileOn(name: Switch, meanwhile: () => Promise<void>): Promise<void> {
    const file = join(this.rig.settings.folder, name);
    await writeFile(file, '');
    await meanwhile().finally(() => rm(file));
  }

  private read(entry: Entry, app: string): void {
    this.checker.read(entry, app);
    this.recovery?.read(entry, app);
    if (entry.is === 'exported') this.exported += entry.numbers.length;
    else if (entry.is === 'replayed') this.replayed += entry.count;
    else if (entry.is === 'operated' && entry.error)
      this.rig.problems.push(`the operator gave up: ${entry.error}`);

    const sent =
      entry.is === 'parked' || entry.is === 'resolved' ? this.checker.sendingOf(entry.n) : undefined;
    const key = sent ? `${entry.is} ${sent.kind} ${sent.fate}` : entry.is;
    this.counts.set(key, (this.counts.get(key) ?? 0) + 1);
  }
}
