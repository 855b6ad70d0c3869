import { setTimeout as sleep } from 'node:timers/promises';
import { errorText } from '../../primitives/logging/text.js';
import { isTransient } from '../../primitives/errors.js';
import { LONGEST_PAUSE_MS } from '../../broker/topology/kept-queue.js';
import { orderLockQueue } from '../../broker/topology/order-queues.js';
import { isBrokerReply } from '../../broker/broker-reply.js';
import type { RawConnection } from '../../broker/port.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import type { ConsumingDeps } from '../pipeline/consuming-deps.js';

const RETRY_MS = 500;

/** The broker grants an exclusive queue to a whole connection, so the consumers of one connection are told apart here. */
const holders = new WeakMap<RawConnection, Map<string, OrderLock>>();

/**
 * Lets one consumer at a time attach to an ordered queue. The lock is an exclusive queue, so the broker frees it when
 * its connection ends. An account that may not declare that queue goes on without it.
 */
export class OrderLock {
  /** Whether the broker granted the exclusive queue when the lock was last taken. */
  isOnBroker: boolean = false;
  private takenOn: RawConnection | undefined;
  private renewal: NodeJS.Timeout | undefined;
  private hasWarned: boolean = false;

  constructor(
    private readonly plan: QueuePlan,
    private readonly deps: Pick<ConsumingDeps, 'connection' | 'topology' | 'log'>,
  ) {}

  get isHeld(): boolean {
    return this.takenOn !== undefined && this.takenOn === this.deps.connection.raw;
  }

  /** Resolves with `false` when another consumer has the lock. */
  async take(): Promise<boolean> {
    const { connection, topology } = this.deps;
    const { queue } = this.plan;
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
      clearInterval(this.renewal);
      this.renewal = setInterval(() => this.renew(), LONGEST_PAUSE_MS).unref();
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
    const { takenOn, plan } = this;
    const { name } = orderLockQueue(plan.queue);
    clearInterval(this.renewal);
    // A lock that stayed behind would keep every other instance out, so only the end of its connection ends the tries.
    for (let isFree = !this.isOnBroker; !isFree && this.isHeld;) {
      isFree = await this.deps.topology.channels
        .lend((channel) => channel.deleteQueue(name, {}))
        .then(
          () => true,
          (error: unknown) => !isTransient(error) && !isBrokerReply(error, 'channel-limit'),
        );
      if (!isFree) await sleep(RETRY_MS, undefined, { ref: false });
    }
    this.takenOn = undefined;
    if (takenOn) holders.get(takenOn)?.delete(plan.queue);
  }

  /** The lock has no consumer, so a policy with `expires` would delete it unless it is looked at. */
  private renew(): void {
    const { renewal } = this;
    if (!this.isHeld) return clearInterval(renewal);
    this.deps.topology.channels
      .lend((channel) => channel.checkQueue(orderLockQueue(this.plan.queue).name))
      .catch((error: unknown) => isBrokerReply(error, 'missing', 'locked') && clearInterval(renewal));
  }

  private goOnWithout(error: unknown): true {
    const { queue, names, hasSingleActiveConsumer } = this.plan;
    if (this.hasWarned || hasSingleActiveConsumer) return true;
    this.hasWarned = true;
    this.deps.log.warn(
      `${names.join(', ')} cannot declare "${orderLockQueue(queue).name}": ${errorText(error)}. ` +
        `Next: it consumes only while "${queue}" has no other consumer. Two instances that start at the same instant ` +
        `can then both consume for a few seconds, out of order; to rule that out, let the account configure and read "${queue}.order-*".`,
    );
    return true;
  }
}
