import type { ReplicatedDatabase } from '../../database/index.js';
import type { AppProcess } from '../rig/app-process.js';
import type { Rig } from '../rig/rig.js';
import { emptyEvidence, type OrderEvidence } from './checker.js';
import type { Command, Entry } from './workload.js';

/** Three instances of the shop on a rig, and what is known of each order so far. */
export class Stage {
  readonly instances: readonly AppProcess<Command>[];
  readonly orders = new Map<number, OrderEvidence>();
  /** The instances whose health is `down` now. */
  readonly down = new Set<string>();
  /** For each instance, the highest number among the orders that it has accepted. */
  readonly newestAccepted = new Map<string, number>();
  /** What the faults measured, for the report. */
  readonly figures: [string, number][] = [];
  newestMailed: number = 0;
  placed: number = 0;
  answered: number = 0;
  lastMailAt: number = 0;

  constructor(
    readonly rig: Rig,
    readonly database: ReplicatedDatabase,
  ) {
    const setup = { script: 'instance', databaseUrl: database.url };
    this.instances = [1, 2, 3].map((index) =>
      rig.addApp<Command, Entry>(`shop-${index}`, setup, (entry, app) => this.read(entry, app)),
    );
  }

  order(n: number): OrderEvidence {
    if (!this.orders.has(n)) this.orders.set(n, emptyEvidence(n));
    return this.orders.get(n)!;
  }

  /** The instances take turns, as behind a load balancer. */
  placeOrder(): void {
    const n = ++this.placed;
    this.instances[n % this.instances.length]!.tell({ to: 'order', n });
  }

  private read(entry: Entry, app: string): void {
    switch (entry.is) {
      case 'accepted':
        this.order(entry.n).wasAccepted = true;
        this.newestAccepted.set(app, Math.max(entry.n, this.newestAccepted.get(app) ?? 0));
        this.answered++;
        break;
      case 'failed':
        this.answered++;
        break;
      case 'mailed':
        this.order(entry.n).wasMailed = true;
        this.newestMailed = Math.max(this.newestMailed, entry.n);
        this.lastMailAt = Math.max(this.lastMailAt, entry.at);
        break;
      case 'health':
        this.down[entry.isUp ? 'delete' : 'add'](app);
    }
  }
}
