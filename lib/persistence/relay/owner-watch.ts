import type { Connection } from '../../broker/connection/connection.js';
import type { Channel, RawConnection } from '../../broker/port.js';
import { MARKER_QUEUE } from '../../broker/topology/side-queues.js';
import type { Clock } from '../../primitives/clock.js';
import { Semaphore } from '../../primitives/concurrency.js';
import { hasCode } from '../../primitives/errors.js';
import { ignore } from '../../primitives/waiting.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { type Adopter, ADOPTION_GAP_MS, type Attendance, type LeaseStore } from '../store/outbox-store.js';
import { unattendedProblem } from '../views.js';
import type { StoreLatency } from './database-health.js';
import { Pause } from './pacing.js';
import type { Relay } from './relay.js';

const LOOK_INTERVAL_MS = 5000;
/** An adopter gives the lease up this often, so that the owner's own relay gets it back, whichever release it is. */
const ADOPTION_MS = 10_000;
const STOP_MS = 1000;

interface OwnerWatchDeps {
  readonly host: ExtensionHost;
  readonly leases: LeaseStore;
  readonly latency: StoreLatency;
  readonly owner: string;
  /** `undefined` on an instance that only writes. */
  readonly relays:
    | { readonly leaseMs: number; isLeading(): boolean; adopting(owner: string, adopter: Adopter): Relay }
    | undefined;
}

/** Records which broker this owner uses, sends the messages of absent owners that use the same, and reports the rest. */
export class OwnerWatch {
  /** The owners whose messages are overdue, and that this instance cannot help. */
  unattended: readonly string[] = [];
  private readonly markers: BrokerMarkers;
  private readonly pause: Pause;
  private readonly looks = new Semaphore(1);
  private readonly adoptions = new Map<string, { readonly relay: Relay; readonly done: Promise<boolean> }>();
  private readonly announced = new Set<string>();
  private hasMarked: boolean = false;
  private isStopped: boolean = false;

  constructor(private readonly deps: OwnerWatchDeps) {
    const { clock, connections } = deps.host;
    this.pause = new Pause(clock);
    this.markers = new BrokerMarkers(
      connections.find(({ role }) => role === 'publishing')!,
      clock,
    );
  }

  /** Runs until `stop`. */
  async run(): Promise<void> {
    const intervalMs = Math.min(LOOK_INTERVAL_MS, (this.deps.relays?.leaseMs ?? Infinity) / 2);
    while (!this.isStopped) {
      await this.look();
      if (!this.isStopped) await this.pause.wait(intervalMs);
    }
  }

  lookSoon(): void {
    this.pause.endWithin(0);
  }

  /** For the test kit: looks now, and gives whether an adopted message has moved. */
  async flush(): Promise<boolean> {
    await this.look();
    return (await Promise.all([...this.adoptions.values()].map(({ done }) => done))).includes(true);
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.lookSoon();
    // A short-lived instance may still be recording its broker.
    const looked = this.deps.host.clock.within(
      this.looks.run(async () => undefined),
      STOP_MS,
      ignore,
    );
    await Promise.all([looked, ...[...this.adoptions.values()].map(({ relay }) => relay.stop())]);
  }

  /** Never rejects. The relay and the connection report their own outages, and the next look does the rest. */
  private look(): Promise<void> {
    return this.looks
      .run(async () => {
        if (this.isStopped) return;
        const owners = await this.deps.leases.attendance();
        await this.markOwnBroker(owners.find(({ owner }) => owner === this.deps.owner)).catch(ignore);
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
    if (!isRight && (deps.relays?.isLeading() || !(this.hasMarked || own?.isLed))) {
      // If no marker can be made, a wrong one must still go.
      const isMade =
        deps.host.settings.declare === 'assert' &&
        (await markers.create((marker) => deps.leases.mark(deps.owner, marker, known)));
      if (!isMade && known !== null) await deps.leases.mark(deps.owner, null, known);
    }
    this.hasMarked = true;
  }

  /** Gives whether this instance sends the owner's messages, now or when their time has come. */
  private async attend({ owner, marker, isLed, isAdoptable, messages }: Attendance): Promise<boolean> {
    const { host, latency, relays } = this.deps;
    if (isLed) this.announced.delete(owner);
    if (!relays || isLed || messages === 'none') return false;
    if (owner === this.deps.owner) return true;
    if (marker === null || !this.markers.canAsk || !(await this.markers.isHere(marker))) return false;
    if (messages !== 'due' || !isAdoptable || this.adoptions.has(owner) || this.isStopped) return true;
    if (!this.announced.has(owner))
      host.log.info(
        `The outbox's owner "${owner}" has no relay and uses this broker, so this relay sends its messages`,
      );
    this.announced.add(owner);
    const relay = relays.adopting(owner, { owner: this.deps.owner, marker });
    const done = relay.runOnce(latency.stretch(Math.min(ADOPTION_MS, relays.leaseMs))).finally(() => {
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
