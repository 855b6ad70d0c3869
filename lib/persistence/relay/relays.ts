import type { Connection } from '../../broker/connection/connection.js';
import type { Channel, RawConnection } from '../../broker/port.js';
import { MARKER_QUEUE } from '../../broker/topology/side-queues.js';
import { Semaphore } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import { hasCode, ignore } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { HealthContribution, OutboxHealth } from '../../runtime/rabbit-monitor.js';
import { ADOPTION_GAP_MS, type Attendance } from '../store/outbox-store.js';
import type { Store } from '../store/store.js';
import { unattendedProblem } from '../views.js';
import { StoreLatency } from './database-health.js';
import { Pause } from './pacing.js';
import { Relay, type RelayDeps, type RelayOptions } from './relay.js';
import { RefusingRoutes } from './row-sender.js';
import { StuckReport } from './table-sync.js';

const LOOK_INTERVAL_MS = 5000;
/** An adopter gives the lease up this often, so that the owner's own relay gets it back, whichever release it is. */
const ADOPTION_MS = 10_000;
const STOP_MS = 1000;

/**
 * One instance's part in sending. It runs the relay of its own owner, records which broker that owner uses, sends the
 * messages of absent owners that use the same, and reports the rest.
 */
export class Relays {
  /** `undefined`, as `options` is, on an instance that only writes. */
  readonly own: Relay | undefined;
  private readonly deps: RelayDeps;
  private readonly markers: BrokerMarkers;
  private readonly pause: Pause;
  private readonly looks = new Semaphore(1);
  private readonly adoptions = new Map<string, { readonly relay: Relay; readonly done: Promise<boolean> }>();
  private readonly announced = new Set<string>();
  /** The owners whose messages are overdue, and that this instance cannot help. */
  private unattended: readonly string[] = [];
  private hasMarked: boolean = false;
  private isRunning: boolean = false;

  constructor(
    host: ExtensionHost,
    store: Store,
    private readonly owner: string,
    private readonly options: Required<RelayOptions> | undefined,
  ) {
    const { clock } = host;
    const latency = new StoreLatency(clock);
    const [routes, stuck] = [new RefusingRoutes(clock.delays()), new StuckReport(host)];
    const publishing = host.connections.find(({ role }) => role === 'publishing')!;
    this.deps = { host, store, leases: latency.timed(store.leases), latency, routes, stuck };
    this.own = options && new Relay(this.deps, options, { owner, leads: () => this.pause.endWithin(0) });
    this.pause = new Pause(clock);
    this.markers = new BrokerMarkers(publishing, clock);
  }

  /** Runs until `stop`. */
  async run(): Promise<void> {
    this.isRunning = true;
    void this.own?.run();
    const intervalMs = Math.min(LOOK_INTERVAL_MS, (this.options?.leaseMs ?? Infinity) / 2);
    while (this.isRunning) {
      await this.look();
      if (this.isRunning) await this.pause.wait(intervalMs);
    }
  }

  health(): HealthContribution {
    const { own, isRunning, unattended } = this;
    if (!isRunning) return { outbox: { relay: 'off' } };
    // Another owner's trouble is no reason to take this instance out of service, so the status stays up.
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
    const hasMoved = await this.own?.flush();
    await this.look();
    const adopted = await Promise.all([...this.adoptions.values()].map(({ done }) => done));
    return hasMoved || adopted.includes(true);
  }

  async stop(): Promise<void> {
    if (!this.isRunning) return;
    this.isRunning = false;
    this.pause.endWithin(0);
    const relays = [this.own, ...[...this.adoptions.values()].map(({ relay }) => relay)];
    // A short-lived instance may still be recording its broker.
    const looked = this.looks.run(async () => undefined);
    await Promise.all([
      ...relays.map((relay) => relay?.stop()),
      this.deps.host.clock.within(looked, STOP_MS, ignore),
    ]);
  }

  /** Never rejects. The relay and the connection report their own outages, and the next look does the rest. */
  private look(): Promise<void> {
    return this.looks
      .run(async () => {
        if (!this.isRunning) return;
        const owners = await this.deps.leases.attendance();
        await this.markOwnBroker(owners.find(({ owner }) => owner === this.owner)).catch(ignore);
        const unattended: string[] = [];
        for (const attendance of owners) {
          const isInHand = await this.attend(attendance).catch(() => false);
          if (attendance.isOverdue && !isInHand) unattended.push(attendance.owner);
        }
        for (const owner of unattended)
          if (!this.unattended.includes(owner)) this.deps.host.log.warn(unattendedProblem(owner));
        this.unattended = unattended;
      })
      .catch(ignore);
  }

  /** The leader's broker counts. Another instance records its own only at its start, and only if nobody leads. */
  private async markOwnBroker(own: Attendance | undefined): Promise<void> {
    const { markers, deps } = this;
    if (!markers.canAsk) return;
    const known = own?.marker ?? null;
    const isRight = known !== null && (await markers.isHere(known));
    if (!isRight && (this.own?.lease.isHeld || !(this.hasMarked || own?.isLed))) {
      // If no marker can be made, a wrong one must still go.
      const isMade =
        deps.host.settings.declare === 'assert' &&
        (await markers.create((marker) => deps.leases.mark(this.owner, marker, known)));
      if (!isMade && known !== null) await deps.leases.mark(this.owner, null, known);
    }
    this.hasMarked = true;
  }

  /** Gives whether this instance sends the owner's messages, now or when their time has come. */
  private async attend({ owner, marker, isLed, isAdoptable, messages }: Attendance): Promise<boolean> {
    const { deps, options } = this;
    if (isLed) this.announced.delete(owner);
    if (!options || isLed || messages === 'none') return false;
    if (owner === this.owner) return true;
    if (marker === null || !this.markers.canAsk || !(await this.markers.isHere(marker))) return false;
    if (messages !== 'due' || !isAdoptable || this.adoptions.has(owner) || !this.isRunning) return true;
    if (!this.announced.has(owner))
      deps.host.log.info(
        `The outbox's owner "${owner}" has no relay and uses this broker, so this relay sends its messages`,
      );
    this.announced.add(owner);
    const relay = new Relay(deps, options, { owner, adopter: { owner: this.owner, marker } });
    const done = relay.runOnce(deps.latency.stretch(Math.min(ADOPTION_MS, options.leaseMs))).finally(() => {
      this.adoptions.delete(owner);
      this.pause.endWithin(ADOPTION_GAP_MS);
    });
    this.adoptions.set(owner, { relay, done });
    return true;
  }
}

/** A check renews a marker, and one that fails is a line in the broker's log. */
const RECHECK_MS = 600_000;

/**
 * Tells whether two owners use the same broker and virtual host. Addresses and cluster names cannot: two brokers may
 * share them, and one broker has many addresses. A marker is an empty queue that the broker has named at random.
 * Names that start with `amq.` are reserved, so neither a client nor an import of definitions can copy one elsewhere.
 */
class BrokerMarkers {
  /** What is known holds for this connection only, since the next may reach another broker. */
  private checkedOn: RawConnection | undefined;
  private checks = new Map<string, { readonly isHere: boolean; readonly at: number }>();
  private isRefused: boolean = false;

  /** `connection` is the one on which the messages leave. */
  constructor(
    private readonly connection: Connection,
    private readonly clock: Clock,
  ) {}

  get canAsk(): boolean {
    return this.connection.unavailableReason === undefined;
  }

  /** Rejects when the broker gives no answer. */
  async isHere(marker: string): Promise<boolean> {
    const checks = this.currentChecks();
    const known = checks.get(marker);
    if (known && this.clock.elapsed() - known.at < RECHECK_MS) return known.isHere;
    const isHere = await this.onChannel((channel) => channel.checkQueue(marker)).then(
      () => true,
      (error: unknown) => (hasCode(error, 'NOT_FOUND', 'ACCESS_REFUSED') ? false : Promise.reject(error)),
    );
    checks.set(marker, { isHere, at: this.clock.elapsed() });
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
          if (isStored) checks.set(name, { isHere: true, at: this.clock.elapsed() });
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
