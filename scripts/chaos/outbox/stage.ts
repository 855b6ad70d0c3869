import type { ReplicatedDatabase } from '../../database/index.js';
import type { AppProcess } from '../rig/app-process.js';
import type { Rig } from '../rig/rig.js';
import { BOOKINGS_PER_TRANSACTION, type Command, ENDINGS, type Entry, SAGA_STEPS } from './workload.js';

const NUMBERS_PER_LIFE = 10_000_000;

/** The apps of the outbox scenario on a rig, and what their journals have shown so far. */
export class Stage {
  readonly writers: readonly AppProcess<Command>[];
  readonly relays: readonly AppProcess<never>[];
  readonly workers: readonly AppProcess<never>[];
  readonly transactions = { committed: 0, 'rolled-back': 0, unknown: 0 };
  /** For each crash or freeze of the leading relay, how long it took until the broker got a message again. */
  readonly takeoversMs: number[] = [];
  checkouts: number = 0;
  lastRunAt: number = 0;
  /** When each writer last committed, and when each worker last began a booking. */
  readonly workedAt = new Map<string, number>();
  /** When each worker last began a step of the saga. */
  readonly steppedAt = new Map<string, number>();
  private readonly leaders = new Set<string>();
  private readonly booked = new Set<number>();
  private readonly ended = new Set<number>();
  private writerLives: number = 0;
  private readonly writtenOff = { bookings: 0, checkouts: 0 };

  constructor(
    readonly rig: Rig,
    readonly database: ReplicatedDatabase,
  ) {
    const pair = <Told>(script: string): AppProcess<Told>[] =>
      [1, 2].map((index) =>
        rig.addApp<Told, Entry>(`${script}-${index}`, { script, databaseUrl: database.url }, (entry, app) =>
          this.read(entry, app),
        ),
      );
    this.writers = pair('writer');
    this.relays = pair('relay');
    this.workers = pair('worker');
  }

  get apps(): AppProcess<never>[] {
    return [...this.writers, ...this.relays, ...this.workers];
  }

  get committed(): number {
    return this.transactions.committed * BOOKINGS_PER_TRANSACTION;
  }

  /** About how many bookings and checkouts the workers still have to finish. */
  get backlog(): { bookings: number; checkouts: number } {
    return {
      bookings: this.committed - this.booked.size - this.writtenOff.bookings,
      checkouts: this.checkouts - this.ended.size - this.writtenOff.checkouts,
    };
  }

  /** The relay that says that it leads, unless none or both say so. */
  get leader(): AppProcess<never> | undefined {
    const leading = this.relays.filter(({ name, isReady }) => isReady && this.leaders.has(name));
    return leading.length === 1 ? leading[0] : undefined;
  }

  /** Work that a failover lost is never done, and must not hold the writers back. */
  writeOffBacklog(): void {
    const { backlog, writtenOff } = this;
    writtenOff.bookings += Math.max(0, backlog.bookings);
    writtenOff.checkouts += Math.max(0, backlog.checkouts);
  }

  /** Whether a writer has committed and a worker has begun a booking since that time. */
  haveWorkedSince(time: number): boolean {
    const hasWorked = ({ name }: AppProcess<never>): boolean => (this.workedAt.get(name) ?? 0) > time;
    return this.writers.some(hasWorked) && this.workers.some(hasWorked);
  }

  start(app: AppProcess<never>): void {
    // What the app's last life wrote must not be taken for news from the next.
    this.rig.readJournals();
    this.leaders.delete(app.name);
    if (this.writers.includes(app)) app.start(String(this.writerLives++ * NUMBERS_PER_LIFE));
    else app.start();
  }

  private read(entry: Entry, app: string): void {
    switch (entry.is) {
      case 'committed':
        this.transactions.committed++;
        if (entry.hasCheckout) this.checkouts++;
        this.workedAt.set(app, entry.at);
        break;
      case 'rolled-back':
      case 'unknown':
        this.transactions[entry.is]++;
        break;
      case 'leading':
        this.leaders[entry.isLeading ? 'add' : 'delete'](app);
        break;
      case 'booking':
        this.booked.add(entry.n);
        this.workedAt.set(app, entry.at);
        this.lastRunAt = Math.max(this.lastRunAt, entry.at);
        break;
      case 'step':
        if (ENDINGS.includes(entry.name)) this.ended.add(entry.id);
        if (SAGA_STEPS.some((name) => name === entry.name)) this.steppedAt.set(app, entry.at);
        this.lastRunAt = Math.max(this.lastRunAt, entry.at);
    }
  }
}
