import { Semaphore } from '../../primitives/concurrency.js';
import { ignore, within } from '../../primitives/waiting.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { type Adopter, ADOPTION_GAP_MS } from '../postgres/lease-queries.js';
import { type Attendance, OwnerQueries } from '../postgres/owner-queries.js';
import { unattendedProblem } from '../views.js';
import { BrokerMarkers } from './broker-markers.js';
import { Pause } from './pause.js';
import type { Relay } from './relay.js';
import type { TimedSql } from './timed-sql.js';

const LOOK_INTERVAL_MS = 5000;
/** An adopter gives the lease up this often, so that the owner's own relay gets it back, whichever release it is. */
const ADOPTION_MS = 10_000;
const STOP_MS = 1000;

interface OwnerWatchDeps {
  readonly host: ExtensionHost;
  readonly sql: TimedSql;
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
  private readonly queries: OwnerQueries;
  private readonly markers: BrokerMarkers;
  private readonly pause = new Pause();
  private readonly looks = new Semaphore(1);
  private readonly adoptions = new Map<string, { readonly relay: Relay; readonly done: Promise<boolean> }>();
  private readonly announced = new Set<string>();
  private hasMarked: boolean = false;
  private isStopped: boolean = false;

  constructor(private readonly deps: OwnerWatchDeps) {
    this.queries = new OwnerQueries(deps.sql);
    this.markers = new BrokerMarkers(deps.host.connections.find(({ role }) => role === 'publishing')!);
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
    const looked = within(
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
        const owners = await this.queries.attendance();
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
        (await markers.create((marker) => this.queries.mark(deps.owner, marker, known)));
      if (!isMade && known !== null) await this.queries.mark(deps.owner, null, known);
    }
    this.hasMarked = true;
  }

  /** Gives whether this instance sends the owner's messages, now or when their time has come. */
  private async attend({ owner, marker, isLed, isAdoptable, messages }: Attendance): Promise<boolean> {
    const { host, sql, relays } = this.deps;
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
    const done = relay.runOnce(sql.stretch(Math.min(ADOPTION_MS, relays.leaseMs))).finally(() => {
      this.adoptions.delete(owner);
      this.pause.endWithin(ADOPTION_GAP_MS);
    });
    this.adoptions.set(owner, { relay, done });
    return true;
  }
}
