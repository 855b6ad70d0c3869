import { performance } from 'node:perf_hooks';
import type { Connection } from '../../broker/connection/connection.js';
import { hasCode } from '../../primitives/errors.js';
import { MARKER_QUEUE } from '../../broker/topology/marker-queue.js';
import type { Channel, RawConnection } from '../../broker/port.js';

/** A check renews a marker, and one that fails is a line in the broker's log. */
const RECHECK_MS = 600_000;

/**
 * Tells whether two owners use the same broker and virtual host. Addresses and cluster names cannot: two brokers may
 * share them, and one broker has many addresses. A marker is an empty queue that the broker has named at random.
 * Names that start with `amq.` are reserved, so neither a client nor an import of definitions can copy one elsewhere.
 */
export class BrokerMarkers {
  /** What is known holds for this connection only, since the next may reach another broker. */
  private checkedOn: RawConnection | undefined;
  private checks = new Map<string, { readonly isHere: boolean; readonly at: number }>();
  private isRefused: boolean = false;

  /** `connection` is the one on which the messages leave. */
  constructor(private readonly connection: Connection) {}

  get canAsk(): boolean {
    return this.connection.unavailableReason === undefined;
  }

  /** Rejects when the broker gives no answer. */
  async isHere(marker: string): Promise<boolean> {
    const checks = this.currentChecks();
    const known = checks.get(marker);
    if (known && performance.now() - known.at < RECHECK_MS) return known.isHere;
    const isHere = await this.onChannel((channel) => channel.checkQueue(marker)).then(
      () => true,
      (error: unknown) => (hasCode(error, 'NOT_FOUND', 'ACCESS_REFUSED') ? false : Promise.reject(error)),
    );
    checks.set(marker, { isHere, at: performance.now() });
    return isHere;
  }

  /** Creates a marker and keeps it unless `store` gives `false`. Gives `false` where the broker allows none. */
  async create(store: (marker: string) => Promise<boolean>): Promise<boolean> {
    const checks = this.currentChecks();
    if (this.isRefused) return false;
    try {
      await this.onChannel(async (channel) => {
        const { name } = await channel.declareQueue(MARKER_QUEUE);
        let isStored = false;
        try {
          isStored = await store(name);
        } finally {
          if (isStored) checks.set(name, { isHere: true, at: performance.now() });
          else await channel.deleteQueue(name, {});
        }
      });
    } catch (error) {
      if (!hasCode(error, 'ACCESS_REFUSED', 'PRECONDITION_FAILED')) throw error;
      this.isRefused = true;
    }
    return !this.isRefused;
  }

  private currentChecks(): BrokerMarkers['checks'] {
    if (this.checkedOn !== this.connection.raw) {
      this.checkedOn = this.connection.raw;
      this.checks = new Map();
      this.isRefused = false;
    }
    return this.checks;
  }

  private async onChannel<T>(use: (channel: Channel) => Promise<T>): Promise<T> {
    const channel = await this.connection.openChannel('plain');
    try {
      return await use(channel);
    } finally {
      await channel.close();
    }
  }
}
