import { type Observable, Subject } from 'rxjs';
import type { Connection, ConnectionChange } from '../broker/connection/connection.js';
import { backoffDelay } from '../messages/options/backoff.js';
import { hasCode } from '../primitives/errors.js';
import type { Notify } from '../messages/activity/notice.js';
import type { PublishReadiness } from '../publishing/sending/publish-readiness.js';
import { queueKey } from '../broker/topology/declaration.js';
import type { Topology } from '../broker/topology/topology.js';

const SLOW_ROUND_MS = 250;

/** Declares the topology whenever a connection opens, and only then lets publishes through. */
export class Restorer {
  private readonly rounds = new Subject<readonly unknown[]>();
  /** What failed, after each round that ran with both connections open. */
  readonly rounds$: Observable<readonly unknown[]> = this.rounds;
  private round: number = 0;
  private failedRounds: number = 0;
  private timer: NodeJS.Timeout | undefined;
  private readonly lostAt = new Map<Connection, number>();
  /** The publishing connection was lost, and nothing has been forgotten since. */
  private mayBeStale: boolean = false;

  constructor(
    private readonly consuming: Connection,
    private readonly readiness: PublishReadiness,
    private readonly topology: Topology,
    private readonly notify: Notify,
  ) {
    consuming.changes$.subscribe((change) => this.onChange(consuming, readiness.connection, change));
    readiness.connection.changes$.subscribe((change) =>
      this.onChange(readiness.connection, consuming, change),
    );
  }

  private onChange(connection: Connection, other: Connection, change: ConnectionChange): void {
    const isConsuming = connection === this.consuming;
    if (change === 'lost' || change === 'closed') {
      this.round++;
      clearTimeout(this.timer);
    }
    if (change === 'lost') {
      if (!this.lostAt.has(connection)) this.lostAt.set(connection, Date.now());
      if (isConsuming) this.topology.forgetAll(true);
      else this.mayBeStale = true;
    }
    if (change !== 'opened') return;
    if (this.mayBeStale) this.topology.forgetAll(false);
    this.mayBeStale = false;
    // The broker is back, so the other need not sit out its backoff.
    other.connect();
    void this.restore();
  }

  private async restore(): Promise<void> {
    const { consuming, readiness } = this;
    const round = ++this.round;
    clearTimeout(this.timer);
    if (!consuming.raw) return;
    const whileSlow = setInterval(() => round === this.round && this.openPartly(), SLOW_ROUND_MS);
    const failures = await this.topology.restore();
    clearInterval(whileSlow);
    if (round !== this.round) return;
    if (failures.length === 0) this.failedRounds = 0;
    else if (consuming.recovery) {
      this.timer = setTimeout(
        () => void this.restore(),
        backoffDelay(consuming.recovery, ++this.failedRounds),
      );
    }
    if (failures.some((error) => hasCode(error, 'UNREACHABLE'))) return;
    if (readiness.connection.raw) readiness.topologyDeclared();
    for (const [connection, since] of this.lostAt) {
      if (!connection.raw) continue;
      this.lostAt.delete(connection);
      this.notify({ type: 'recovered', role: connection.role, downtimeMs: Date.now() - since });
    }
    if (readiness.connection.raw) this.rounds.next(failures);
  }

  /** The broker does not answer for a classic queue whose node is down. Only what may reach it has to wait. */
  private openPartly(): void {
    const { readiness, topology } = this;
    if (readiness.isOpen || !readiness.connection.raw) return;
    const isRouted = topology.isDeclared(topology.plan.filter(({ kind }) => kind !== 'queue'));
    readiness.topologyPartlyDeclared(({ exchange, routingKey, properties: { headers } }) => {
      if (exchange !== '') return isRouted;
      const queue = topology.find(queueKey(topology.aliasOf(routingKey)));
      return !headers?.CC && !headers?.BCC && (!queue || topology.isDeclared([queue]));
    });
  }
}
