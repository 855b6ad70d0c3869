import type { ExtensionHost } from '../../runtime/extension.js';
import type { HealthContribution, OutboxHealth } from '../../runtime/rabbit-monitor.js';
import type { Store } from '../store/store.js';
import { StoreLatency } from './database-health.js';
import { OwnerWatch } from './owner-watch.js';
import { Relay, type RelayOptions } from './relay.js';
import { RefusingRoutes } from './row-sender.js';
import { StuckReport } from './table-sync.js';

interface RelaySettings {
  readonly owner: string;
  /** `undefined` on an instance that only writes. */
  readonly relay: Required<RelayOptions> | undefined;
}

/** One instance's part in sending: the relay of its own owner, and those that it runs for absent owners. */
export class Relays {
  private readonly own: Relay | undefined;
  private readonly watch: OwnerWatch;
  private isRunning: boolean = false;

  constructor(host: ExtensionHost, store: Store, { owner, relay: options }: RelaySettings) {
    const latency = new StoreLatency(host.clock);
    const leases = latency.timed(store.leases);
    const deps = options && {
      host,
      store,
      leases,
      latency,
      options,
      routes: new RefusingRoutes(host.clock),
      stuck: new StuckReport(host),
    };
    this.own = deps && new Relay(deps, { owner, leads: () => this.watch.lookSoon() });
    this.watch = new OwnerWatch({
      host,
      leases,
      latency,
      owner,
      relays: deps && {
        leaseMs: deps.options.leaseMs,
        isLeading: () => this.own?.lease.isHeld === true,
        adopting: (absent, adopter) => new Relay(deps, { owner: absent, adopter }),
      },
    });
  }

  start(): void {
    this.isRunning = true;
    void this.own?.run();
    void this.watch.run();
  }

  /** This process has written a message. */
  expectCommit(): void {
    this.own?.expectCommit();
  }

  health(): HealthContribution {
    const { own, isRunning } = this;
    if (!isRunning) return { outbox: { relay: 'off' } };
    // Another owner's trouble is no reason to take this instance out of service, so the status stays up.
    const { unattended } = this.watch;
    const others = unattended.length > 0 && { unattended };
    const failure = own?.database.failure;
    if (!failure)
      return { outbox: { relay: own ? (own.lease.isHeld ? 'leading' : 'standby') : 'off', ...others } };
    const outbox: OutboxHealth = { relay: 'failing', error: failure.error, ...others };
    return failure.isLasting
      ? { outbox, message: `the outbox's relay cannot use its database: ${failure.error}` }
      : { outbox };
  }

  /** For the test kit: does what is due now, and gives whether anything has moved since the last call. */
  async flush(): Promise<boolean> {
    if (!this.isRunning) return false;
    return [await this.own?.flush(), await this.watch.flush()].includes(true);
  }

  async stop(): Promise<void> {
    if (!this.isRunning) return;
    this.isRunning = false;
    await Promise.all([this.own?.stop(), this.watch.stop()]);
  }
}
