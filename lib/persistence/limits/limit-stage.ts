import type { Delivery } from '../../consuming/channel/delivery.js';
import { type Reservation, reservationWithoutExpiry } from '../../consuming/channel/reservation.js';
import { AFTER_LOST_PLACE } from '../../consuming/pipeline/reservations.js';
import type {
  ConsumerStatus,
  Demand,
  ScheduledTask,
  Stage,
  StageClass,
  StageHost,
  Verdict,
} from '../../consuming/pipeline/stage.js';
import { Dependencies } from '../../consuming/stages/dependencies.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { LimitStore } from '../store/limit-store.js';
import { type Limit, LIMIT_PLANNING, LONG_WAIT_MS } from './definition.js';
import { SharedLimit } from './shared-limit.js';
import type { LimitUser, Permit } from './turns.js';

/** Prefetch is kept so low that the rate alone holds no delivery for longer, far from the broker's consumer timeout. */
const MAX_QUEUED_MS = 300_000;
/** Other consumers can make the wait longer. After this, the deliveries go back and are taken again. */
const MAX_WAIT_MS = 600_000;

/** An aborted call keeps its slot for this long, or for another timeout. One that hangs must not stop every instance for good. */
const MIN_ABANDON_MS = 60_000;

/** The shared limits that one connection's handlers use. */
export class SharedLimits {
  /** The limit's own stage, and the one that takes a consumer off while the limit's database is away. */
  readonly stages: readonly StageClass[] = [
    { ...LIMIT_PLANNING, for: (host) => this.stageFor(host, (limit) => new LimitStage(limit, host)) },
    { for: (host) => this.stageFor(host, (limit) => Dependencies.on([limit], host)) },
  ];
  private readonly byName = new Map<string, SharedLimit>();

  constructor(
    private readonly store: LimitStore,
    private readonly host: ExtensionHost,
  ) {}

  async stop(): Promise<void> {
    await Promise.all([...this.byName.values()].map((limit) => limit.stop()));
  }

  private stageFor(
    { plan }: StageHost,
    create: (limit: SharedLimit) => Stage | undefined,
  ): Stage | undefined {
    const { limit: definition } = plan.options;
    if (!definition) return undefined;
    const limit = this.byName.get(definition.name) ?? new SharedLimit(definition, this.store, this.host);
    this.byName.set(definition.name, limit);
    return create(limit);
  }
}

interface TaskPermit extends Permit {
  readonly task: ScheduledTask;
  /** Set once the attempt was aborted. Resolves when its call has returned, or is given up. */
  callEnded?: Promise<void>;
}

/** Lets one queue's attempts start as its shared limit allows. For a long wait, the consumer gives its deliveries back. */
class LimitStage implements Stage, LimitUser {
  private readonly definition: Limit;
  private readonly admitted = new WeakMap<ScheduledTask, TaskPermit>();
  /** Tasks whose grant ended before they could start. They keep their place in the line. */
  private readonly sentBack = new WeakSet<ScheduledTask>();
  private readonly lapsed = new WeakSet<Delivery>();
  /** The permit that `hold` has just found good. An attempt starts in the same synchronous run as its last `hold`. */
  private starting: TaskPermit | undefined;

  constructor(
    private readonly limit: SharedLimit,
    private readonly host: StageHost,
  ) {
    this.definition = host.plan.options.limit!;
  }

  get queue(): string {
    return this.host.queue;
  }

  /** Time passes after the admission, as at the inbox's gate or in a frozen process, so the grant is checked again. */
  hold(task: ScheduledTask): Promise<void> | undefined {
    this.starting = this.admitted.get(task);
    if (!this.starting || this.limit.turns.mayStart) return undefined;
    this.starting = undefined;
    this.sentBack.add(task);
    return Promise.resolve();
  }

  async admit(task: ScheduledTask): Promise<() => void> {
    const permit: TaskPermit = { user: this, task, since: this.host.deps.clock.elapsed(), state: 'waiting' };
    await this.limit.wait(permit, task.deliveries[0]!.consumerChannel.ending, this.sentBack.delete(task));
    this.admitted.set(task, permit);
    return () => {
      this.admitted.delete(task);
      if (permit.callEnded) void permit.callEnded.then(() => this.limit.end(permit));
      else this.limit.end(permit);
    };
  }

  /**
   * Only an inbox handler's place can expire. Its call waits for the database, so after an outage many would be made at once.
   * Any other attempt goes on to its handler, since its guards have run and no rollback would undo them.
   */
  reserve(): Reservation {
    const permit = this.starting!;
    this.starting = undefined;
    const reservation = this.limit.reserve(permit);
    return permit.task.handler.settings.inbox
      ? reservation
      : reservationWithoutExpiry(() => reservation.spend());
  }

  /** A call that ignores its signal still loads what the limit protects, and timeouts come when that is slow already. */
  outlived(task: ScheduledTask, returned: Promise<void>): void {
    const permit = this.admitted.get(task);
    if (!permit || this.limit.grant.board.concurrency === Infinity) return;
    const { clock, log } = this.host.deps;
    const { name, settings } = task.handler;
    const abandonMs = Math.max(settings.timeoutMs, MIN_ABANDON_MS);
    permit.callEnded = new Promise((resolve) => {
      const abandon = (): void => {
        log.warn(
          `A call of ${name} has not returned ${abandonMs} ms after its abort. ` +
            `Next: its slot of the limit "${this.definition.name}" goes to another; make the handler honour ctx.signal.`,
        );
        resolve();
      };
      const timer = clock.after(abandonMs, abandon).unref();
      void returned.then(() => {
        timer.cancel();
        resolve();
      });
    });
  }

  abort(permit: Permit): void {
    const { task, callEnded } = permit as TaskPermit;
    if (callEnded) return;
    const { handler, deliveries } = task;
    // The caller of an RPC handler is answered with the timeout.
    if (handler.kind !== 'rpc') for (const delivery of deliveries) this.lapsed.add(delivery);
    deliveries[0]?.runner?.timeOut?.(
      `its slot of the limit "${this.definition.name}" was not renewed in time`,
    );
  }

  review(verdict: Verdict): void {
    if (this.lapsed.delete(verdict.delivery)) verdict.result = AFTER_LOST_PLACE;
  }

  refresh(): void {
    const { consumer, deps, plan } = this.host;
    if (!consumer?.channel || plan.goesWhenUnused) return;
    const { first } = this.limit.turns;
    if (first?.user === this && deps.clock.elapsed() - first.since > MAX_WAIT_MS) consumer.reattach();
    else if (this.isSlow) consumer.adjust();
  }

  demand(): Demand | undefined {
    const { grant } = this.limit;
    const { rates } = grant.board;
    if (rates.length === 0) return undefined;
    const { keepsOrder, batchSize, goesWhenUnused } = this.host.plan;
    const waitMs = Math.ceil(grant.rateWaitMs);
    // Under a slow limit the prefetch follows the room in the window, so that no delivery is fetched only to wait.
    const starts =
      this.isSlow && !keepsOrder
        ? grant.tokenRoom
        : Math.min(...rates.map(({ max, perMs }) => Math.floor((max * MAX_QUEUED_MS) / perMs)));
    return {
      restMs: waitMs > LONG_WAIT_MS && !goesWhenUnused ? waitMs : 0,
      prefetch: Math.max(starts, 1) * Math.max(batchSize, 1),
      shrinksNow: this.isSlow && waitMs > 0,
    };
  }

  status(): Partial<ConsumerStatus> {
    const { turns, conflict } = this.limit;
    const running = [...turns.running].filter(({ user }) => user === this).length;
    const { name } = this.definition;
    return { limit: { name, waiting: turns.waitingOf(this), running, ...(conflict && { conflict }) } };
  }

  resumed(): void {
    this.limit.join(this, this.definition);
  }

  paused(): void {
    this.limit.leave(this);
  }

  private get isSlow(): boolean {
    return this.limit.grant.board.rates.some(({ perMs }) => perMs > LONG_WAIT_MS);
  }
}
