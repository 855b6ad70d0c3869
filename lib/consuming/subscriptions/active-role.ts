import { isBrokerReply, type RawConnection } from '../../broker/port.js';
import { LONGEST_PAUSE_MS } from '../../broker/topology/kept-queue.js';
import { orderLockQueue, standbyQueue } from '../../broker/topology/side-queues.js';
import type { Timer } from '../../primitives/clock.js';
import { errorText, ignore, isTransient } from '../../primitives/errors.js';
import type { StageHost } from '../pipeline/stage.js';
import { LOOK_MS, Standby } from './standby.js';

/** The broker removes the consumer of a closed channel a moment after it has answered the close. */
const DEPARTURE = { looks: 10, pauseMs: 20 } as const;
const CALL_CHECK_MS = 50;
const MAX_RESIGN_MS = 2000;
/** For this long after it lost the role with its connection, an instance takes the role back ahead of the others. */
const COMEBACK_MS = 10_000;
/** If an outage turns out to be a failover that lost commits, only the instance that was active can repeat them in order. */
const LINGER_MS = 60_000;

/**
 * The right of one instance to consume from an `orderBy` queue. An instance takes the role when the queue has no
 * consumer and the lock is free. It gives the role up only when all that it held is back in the queue.
 */
export class ActiveRole {
  /** From finding the role taken until this instance gets it or stops asking. */
  private isStandingBy: boolean = false;
  private readonly lock: OrderLock;
  private standby: Standby | undefined;
  /** Claims and resignations run one after another. */
  private steps: Promise<unknown> = Promise.resolve();
  /** Counts claims and resignations, so that a resignation that had to wait can see that it is out of date. */
  private turn: number = 0;
  private rivalTimer: Timer | undefined;
  private lingerTimer: Timer | undefined;
  /** How many looks in a row found a second consumer. */
  private rivalLooks: number = 0;
  private lostAt: number = -Infinity;
  private isActive: boolean = false;

  constructor(private readonly host: StageHost) {
    this.lock = new OrderLock(host);
  }

  /** Resolves with whether this instance may attach. It rejects as attaching would. */
  claim(): Promise<boolean> {
    this.nextTurn();
    return this.inTurn(async () => {
      const { plan, deps } = this.host;
      if (this.isActive && this.lock.isHeld && this.rivalLooks === 0) return true;
      await deps.topology.ensure(plan.declarations);
      // Counting first spares the broker's log a refused lock. Counting last leaves the least time for a newcomer.
      return (await this.isVacant()) && (await this.lock.take()) && (await this.isVacant());
    });
  }

  /** The consumer has attached. */
  assume(): void {
    const { plan, deps } = this.host;
    if (this.isStandingBy) deps.log.info(`${plan.names.join(', ')} is now active on queue "${plan.queue}"`);
    this.isStandingBy = false;
    this.isActive = true;
    this.rivalLooks = 0;
    this.rivalTimer?.cancel();
    if (!plan.hasSingleActiveConsumer)
      this.rivalTimer = deps.clock.every(LOOK_MS, () => this.lookForRival()).unref();
  }

  /** Has the consumer attach again once the role is free. Gives the function that ends the wait. */
  standBy(): () => void {
    const { plan, deps, limiter } = this.host;
    if (!this.isStandingBy)
      deps.log.info(
        `${plan.names.join(', ')} stands by, since another instance is active on queue "${plan.queue}"`,
      );
    this.isStandingBy = true;
    const standby = (this.standby = new Standby(plan.queue, deps, {
      countConsumers: () => this.countConsumers(),
      comesFirst: () =>
        this.lock.isOnBroker && (limiter.holdsKeys || deps.clock.elapsed() - this.lostAt < COMEBACK_MS),
      vacant: () => this.host.consumer?.reattach(),
    }));
    standby.start();
    return () => {
      standby.stop();
      this.standby = undefined;
    };
  }

  /** Makes a standby look now, with no grace. Resolves with whether the role seemed free. */
  async lookNow(): Promise<boolean> {
    await this.steps;
    return (await this.standby?.look(true)) ?? false;
  }

  /** The consumer has no channel left. A call that was aborted keeps the role until it returns, as it keeps its key. */
  resign(): void {
    const { deps, limiter } = this.host;
    const turn = this.nextTurn();
    const giveUpAt = deps.clock.elapsed() + deps.shutdownTimeoutMs;
    this.rivalTimer?.cancel();
    if (this.isActive && !this.lock.isHeld) this.lostAt = deps.clock.elapsed();
    const check = (): void => {
      if (turn !== this.turn) return;
      if (this.lock.isHeld && limiter.holdsKeys && deps.clock.elapsed() < giveUpAt)
        return void deps.clock.after(CALL_CHECK_MS, check).unref();
      void this.inTurn(() => this.handOver());
    };
    check();
  }

  /** Like `resign`, but keeps the role for the first minute of an outage. */
  linger(): void {
    this.lingerTimer?.cancel();
    this.lingerTimer = this.host.deps.clock.after(LINGER_MS, () => this.resign()).unref();
  }

  stopLingering(): void {
    if (this.lingerTimer) this.resign();
  }

  /** Waits briefly for a resignation that is under way. */
  async whenResigned(): Promise<void> {
    await this.host.deps.clock.within(this.steps, MAX_RESIGN_MS, ignore);
  }

  private async handOver(): Promise<void> {
    const { plan, deps, limiter } = this.host;
    const isClean = this.isActive && this.lock.isHeld && this.rivalLooks === 0;
    this.isActive = false;
    for (let looks = 0; isClean && looks < DEPARTURE.looks; looks++) {
      if (await this.isVacant().catch(() => true)) break;
      await deps.clock.sleep(DEPARTURE.pauseMs);
    }
    await this.lock.release();
    if (!isClean || !this.lock.isOnBroker || limiter.holdsKeys) return;
    const { name } = standbyQueue(plan.queue);
    await deps.topology.channels.lend((channel) => channel.deleteQueue(name, {})).catch(ignore);
  }

  /** An instance that knows no lock cannot be kept out, so this one makes way. A consumer that only passes by is ignored. */
  private lookForRival(): void {
    const { turn } = this;
    this.countConsumers().then((count) => {
      if (turn !== this.turn) return;
      this.rivalLooks = count > 1 ? this.rivalLooks + 1 : 0;
      if (this.rivalLooks === 2) this.host.consumer?.reattach();
    }, ignore);
  }

  private async isVacant(): Promise<boolean> {
    return (await this.countConsumers()) === 0;
  }

  private async countConsumers(): Promise<number> {
    const { plan, deps } = this.host;
    try {
      return (await deps.topology.checkQueue(plan.queue)).consumerCount;
    } catch (error) {
      // An account that may not look at the queue may not consume from it either, which attaching then reports.
      if (isBrokerReply(error, 'no-permission')) return 0;
      throw error;
    }
  }

  private nextTurn(): number {
    this.lingerTimer?.cancel();
    this.lingerTimer = undefined;
    return ++this.turn;
  }

  private inTurn<T>(step: () => Promise<T>): Promise<T> {
    const result = this.steps.then(step);
    this.steps = result.catch(ignore);
    return result;
  }
}

const RETRY_MS = 500;

/** The broker grants an exclusive queue to a whole connection, so the consumers of one connection are told apart here. */
const holders = new WeakMap<RawConnection, Map<string, OrderLock>>();

/**
 * Lets one consumer at a time attach to an ordered queue. The lock is an exclusive queue, so the broker frees it when
 * its connection ends. An account that may not declare that queue goes on without it.
 */
class OrderLock {
  /** Whether the broker granted the exclusive queue when the lock was last taken. */
  isOnBroker: boolean = false;
  private takenOn: RawConnection | undefined;
  private renewal: Timer | undefined;
  private hasWarned: boolean = false;

  constructor(private readonly host: StageHost) {}

  get isHeld(): boolean {
    return this.takenOn !== undefined && this.takenOn === this.host.deps.connection.raw;
  }

  /** Resolves with `false` when another consumer has the lock. */
  async take(): Promise<boolean> {
    const { connection, topology, clock } = this.host.deps;
    const { queue } = this.host.plan;
    const { raw } = connection;
    if (!raw) throw connection.unavailable();
    const locks = holders.get(raw) ?? new Map<string, OrderLock>();
    if ((locks.get(queue) ?? this) !== this) return false;
    holders.set(raw, locks.set(queue, this));
    this.takenOn = raw;
    try {
      // After a timeout the queue may exist, so the lock counts as held until it is released.
      this.isOnBroker = true;
      await topology.channels.lend((channel) => channel.declareQueue(orderLockQueue(queue)));
      this.renewal?.cancel();
      this.renewal = clock.every(LONGEST_PAUSE_MS, () => this.renew()).unref();
      return true;
    } catch (error) {
      if (isTransient(error) || isBrokerReply(error, 'channel-limit')) throw error;
      this.isOnBroker = false;
      if (!isBrokerReply(error, 'locked')) return this.goOnWithout(error);
      await this.release();
      return false;
    }
  }

  /** Never rejects. */
  async release(): Promise<void> {
    const { takenOn } = this;
    const { plan, deps } = this.host;
    const { name } = orderLockQueue(plan.queue);
    this.renewal?.cancel();
    // A lock that stayed behind would keep every other instance out, so only the end of its connection ends the tries.
    for (let isFree = !this.isOnBroker; !isFree && this.isHeld;) {
      isFree = await deps.topology.channels
        .lend((channel) => channel.deleteQueue(name, {}))
        .then(
          () => true,
          (error: unknown) => !isTransient(error) && !isBrokerReply(error, 'channel-limit'),
        );
      if (!isFree) await new Promise<void>((wake) => void deps.clock.after(RETRY_MS, wake).unref());
    }
    this.takenOn = undefined;
    if (takenOn) holders.get(takenOn)?.delete(plan.queue);
  }

  /** The lock has no consumer, so a policy with `expires` would delete it unless it is looked at. */
  private renew(): void {
    const { renewal } = this;
    if (!this.isHeld) return renewal?.cancel();
    this.host.deps.topology.channels
      .lend((channel) => channel.checkQueue(orderLockQueue(this.host.plan.queue).name))
      .catch((error: unknown) => isBrokerReply(error, 'missing', 'locked') && renewal?.cancel());
  }

  private goOnWithout(error: unknown): true {
    const { queue, names, hasSingleActiveConsumer } = this.host.plan;
    if (this.hasWarned || hasSingleActiveConsumer) return true;
    this.hasWarned = true;
    this.host.deps.log.warn(
      `${names.join(', ')} cannot declare "${orderLockQueue(queue).name}": ${errorText(error)}. ` +
        `Next: it consumes only while "${queue}" has no other consumer. Two instances that start at the same instant ` +
        `can then both consume for a few seconds, out of order; to rule that out, let the account configure and read "${queue}.order-*".`,
    );
    return true;
  }
}
