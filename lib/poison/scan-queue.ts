import { isBrokerReply, type QueueStatus } from '../broker/port.js';
import { UnwordedRefusal } from '../broker/topology/risky-operations.js';
import { MAX_PREFETCH } from '../consuming/handlers/handler-options.js';
import { Header, type IncomingMessage } from '../messages/message.js';
import { WaitGroup } from '../primitives/async.js';
import { ignore, isTransient, RabbitError } from '../primitives/errors.js';
import { fitsShort } from '../primitives/logging/text.js';
import { fingerprintKey } from './fingerprint-key.js';
import {
  hasToken,
  type ParkedMessage,
  readParked,
  renewedProperties,
  SCAN_HEADER,
  setFingerprintKey,
} from './parked-message.js';
import type { PoisonProgress } from './poison-options.js';
import { COPY_WINDOW, type PoisonQueueAccess } from './poison-queue-access.js';
import { QueueReader } from './queue-reader.js';

/** The most messages that a quick operation takes at once. It keeps none of their bodies. */
const MAX_HELD = 10_000;
/** A batch is sized to hold about this much, going by the largest body so far. */
const BATCH_BYTES = 32 * 1024 * 1024;
const FIRST_BATCH = 16;
/** The broker closes a channel that holds a message for 30 minutes. */
const MAX_HOLD_SECONDS = 600;
/** A queue that gives this many of a scan's own copies in a row has strict priorities. */
const STRICT_PRIORITY_STREAK = 8;
/** The smallest batch while a scan's own copies stand between it and its last few messages. */
const MIN_SEARCH_BATCH = 50;
/** How far ahead of ours the clock of an app may be, for its messages to be recognised as newly parked. */
const CLOCK_SLACK_MS = 1000;

/** The message leaves the poison queue once `removeAfter` resolves. Without it, or if it rejects, it stays. */
export type ScanAction = { readonly removeAfter: Promise<void> } | undefined;

/** How an operation uses the messages, which decides how many of them a scan may take at once. */
export interface ScanNeeds {
  /** The operation may wait while it visits a message, so the rest of the batch piles up in memory. */
  readonly isSlow: boolean;
  /** The operation publishes, so there is no point in starting while that cannot be done. */
  readonly publishes: boolean;
  /** The operation removes messages, so it must leave alone those that were parked after it started. */
  readonly removes: boolean;
  /** No message of a quorum queue may be requeued, not even once, since that counts against its delivery limit. */
  readonly leavesNoCount?: boolean;
  /** The most messages that the operation removes in a second. */
  readonly ratePerSecond?: number;
}

interface ScanVisitor extends ScanNeeds {
  /** Called in the queue's order, one at a time. It never rejects. */
  visit(message: ParkedMessage): Promise<ScanAction>;
  progress?(progress: PoisonProgress): void;
  /** Told how many of the messages that were parked at the start are still parked, held ones included. */
  stillParked(count: number): void;
}

/**
 * Shows a visitor each message that a poison queue holds now, once. AMQP cannot peek, so messages are taken,
 * and those that stay are requeued or renewed (see `ScanPlan`). A quorum queue puts a requeued message behind
 * those that were requeued earlier, so the whole queue is always read, which keeps its order.
 */
export async function scanQueue(access: PoisonQueueAccess, visitor: ScanVisitor): Promise<void> {
  // A missing queue is reported before a lock is made for it.
  await access.status();
  await withScanLock(access, async () => {
    const isUnread = (now: QueueStatus): boolean => now.consumerCount === 0;
    const status = await access.pollUntil(() => access.status(), isUnread);
    if (status.consumerCount > 0) throw anotherReader(access.poisonQueue);
    if (status.messageCount === 0) return;
    const plan = await planScan(access, status.messageCount, visitor);
    await new Scan(access, visitor, plan, status.messageCount).run();
  });
}

class Scan {
  /** Marks this scan's copies, which a queue with priorities delivers before messages that are still unread. */
  private readonly id: string;
  private readonly startedAt: number;
  private readonly reader: QueueReader;
  private readonly pending = new WaitGroup();
  private keep: ScanPlan['keep'];
  /** The delivery tag of the message that was taken alone, to choose between requeueing and renewing. */
  private probed: number | undefined;
  private read: number = 0;
  private removed: number = 0;
  private hasPriorities: boolean;
  /** Deliveries that were none of the messages to read: this scan's copies, and newly parked messages. */
  private detours: number = 0;
  private copiesInQueue: number = 0;
  private copiesInARow: number = 0;
  private holdsCopies: boolean = false;
  private previousBatch: number = 0;
  private largestBody: number = 1;
  /** It is fetched for the first message that has no token. */
  private key: Promise<string | undefined> | undefined;

  constructor(
    private readonly access: PoisonQueueAccess,
    private readonly visitor: ScanVisitor,
    private readonly plan: ScanPlan,
    private readonly total: number,
  ) {
    this.id = access.deps.clock.newId();
    this.startedAt = access.deps.clock.now();
    this.reader = new QueueReader(access.poisonQueue, access.deps.clock);
    this.keep = plan.keep;
    this.hasPriorities = plan.hasDefaultPriority;
  }

  async run(): Promise<void> {
    const { access, reader } = this;
    this.visitor.stillParked(this.total);
    await reader.open(access.deps.channels.connection);
    try {
      await this.readAll();
    } finally {
      await this.pending.whenZero();
      await reader.close(this.probed);
    }
    // The broker takes the held messages back a moment later, and whoever looks next must find them.
    const isBack = (now: QueueStatus): boolean => now.consumerCount === 0 && now.messageCount >= reader.held;
    await access.pollUntil(() => access.status(), isBack).catch(ignore);
  }

  private async readAll(): Promise<void> {
    const { reader } = this;
    for (let hasRemoved = false; this.read < this.total;) {
      const size = this.batchSize(hasRemoved);
      const removedBefore = this.removed;
      let taken = 0;
      await reader.startBatch(size);
      for (let message; (message = await reader.next()); taken++) {
        this.largestBody = Math.max(this.largestBody, message.body.length);
        await this.take(message);
      }
      await this.pending.whenZero();
      await reader.endBatch();
      if (taken < size) return;
      hasRemoved = this.removed > removedBefore;
      // Two high-priority messages for each other one is the worst that a quorum queue does without starving.
      if (this.detours > 4 * this.total + 1000) {
        const why = `keeps delivering high-priority messages first; ${this.total - this.read} others were not reached`;
        throw new RabbitError('PRECONDITION_FAILED', `Queue "${this.access.poisonQueue}" ${why}`);
      }
    }
  }

  private batchSize(hasRemoved: boolean): number {
    const unread = this.total - this.read;
    if (this.keep !== 'renew') return this.keep === 'probe' ? 1 : unread;
    const search = this.detours > 0 ? Math.min(MIN_SEARCH_BATCH, unread + this.copiesInQueue) : 0;
    return Math.min(this.renewalSize(unread, hasRemoved), Math.max(unread, search));
  }

  /**
   * The broker's count of ready messages leaves out those that are held, and alerts watch that count. So a
   * paced replay holds one second's worth, and takes more only while it passes over messages.
   */
  private renewalSize(unread: number, hasRemoved: boolean): number {
    const { ratePerSecond = Infinity } = this.visitor;
    const previous = this.previousBatch;
    const passingOver = hasRemoved ? 0 : Math.min(2 * previous, unread / 2, ratePerSecond * MAX_HOLD_SECONDS);
    const byPace = Math.max(ratePerSecond, passingOver);
    const byMemory = previous === 0 ? FIRST_BATCH : Math.min(COPY_WINDOW, BATCH_BYTES / this.largestBody);
    return (this.previousBatch = Math.ceil(Math.min(byPace, byMemory)));
  }

  private async take(message: IncomingMessage): Promise<void> {
    const { deliveryTag, properties } = message;
    if (properties.headers?.[SCAN_HEADER] === this.id) return this.takeOwnCopy(message);
    this.copiesInARow = 0;
    this.hasPriorities ||= properties.priority !== undefined;
    if (this.plan.keep === 'probe' && wasRequeued(message)) this.keep = 'renew';
    else if (this.keep === 'probe') [this.keep, this.probed] = ['requeue', deliveryTag];

    const parked = readParked(message);
    const key = hasToken(parked) ? undefined : await (this.key ??= fingerprintKey(this.access));
    if (key !== undefined) setFingerprintKey(parked, key);
    const action = await this.visit(parked);
    const isRenewing = this.keep === 'renew';
    const stay = async (): Promise<void> => (isRenewing ? this.renew(message) : undefined);
    const remove = (): void => {
      if (this.probed === deliveryTag) this.probed = undefined;
      this.reader.remove(deliveryTag);
      this.visitor.stillParked(this.total - ++this.removed);
    };
    this.track(action ? action.removeAfter.then(remove, stay) : stay());
  }

  private async visit(message: ParkedMessage): Promise<ScanAction> {
    if (this.read >= this.total) return undefined;
    if (this.isNewlyParked(message)) {
      this.detours++;
      // Clocks can disagree, so a look shows the message anyway: an export must miss nothing.
      return this.visitor.removes ? undefined : this.visitor.visit(message);
    }
    const action = await this.visitor.visit(message);
    this.read++;
    this.visitor.progress?.({ read: this.read, total: this.total });
    return action;
  }

  /** Only priorities let a message that was parked during the scan overtake those that were there before. */
  private isNewlyParked({ parkedAt }: ParkedMessage): boolean {
    const time = parkedAt?.getTime() ?? 0;
    return (
      this.hasPriorities && time > this.startedAt && time <= this.access.deps.clock.now() + CLOCK_SLACK_MS
    );
  }

  /** Under strict priorities, another copy would come straight back. So the copy is held, and requeued at the end. */
  private takeOwnCopy(message: IncomingMessage): void {
    this.detours++;
    this.copiesInQueue--;
    this.holdsCopies ||= ++this.copiesInARow >= STRICT_PRIORITY_STREAK && this.plan.survivesRequeue;
    if (!this.holdsCopies) this.track(this.renew(message));
  }

  private async renew({ body, properties, deliveryTag }: IncomingMessage): Promise<void> {
    await this.access.send(this.access.poisonQueue, body, renewedProperties(properties, this.id));
    this.copiesInQueue++;
    this.reader.remove(deliveryTag);
  }

  private track(settling: Promise<void>): void {
    this.pending.add();
    void settling.catch((error: unknown) => this.reader.fail(error)).then(() => this.pending.remove());
  }
}

function wasRequeued({ redelivered, properties }: IncomingMessage): boolean {
  return redelivered && Number(properties.headers?.[Header.deliveryCount]) > 0;
}

function anotherReader(poisonQueue: string): RabbitError {
  const why = 'which would hide messages and mix their order; try again when it has gone';
  return new RabbitError('PRECONDITION_FAILED', `Queue "${poisonQueue}" has another reader, ${why}`);
}

/**
 * Runs `work` while no other process scans the poison queue. The lock is an empty exclusive queue, which the
 * broker deletes with its connection, so a killed command leaves none. Where that queue may not be created,
 * only the scan's check for other consumers keeps two readers apart.
 */
async function withScanLock<T>(access: PoisonQueueAccess, work: () => Promise<T>): Promise<T> {
  const name = `${access.poisonQueue}.warren-lock`;
  if (!access.mayDeclare || !fitsShort(name)) return work();
  const { channels, longNames } = access.deps.topology;
  const table = { 'x-queue-type': 'classic' };
  const spec = { name, durable: false, exclusive: true, autoDelete: false, arguments: table };
  const tryLock = async (): Promise<'ours' | 'theirs' | 'refused'> => {
    try {
      // The lock must belong to the scan's connection, so a connection of its own can only try it.
      if (longNames.isRiskyToCompare(name))
        await longNames.compare(name, (channel) =>
          channel.declareQueue(spec).then(() => channel.deleteQueue(name, {})),
        );
      await channels.lend((channel) => channel.declareQueue(spec));
      return 'ours';
    } catch (error) {
      if (isTransient(error)) throw error;
      return isBrokerReply(error, 'locked') || error instanceof UnwordedRefusal ? 'theirs' : 'refused';
    }
  };

  const lock = await access.pollUntil(tryLock, (answer) => answer !== 'theirs');
  if (lock === 'theirs') throw anotherReader(access.poisonQueue);
  try {
    return await work();
  } finally {
    if (lock === 'ours') await channels.lend((channel) => channel.deleteQueue(name, {})).catch(ignore);
  }
}

/** What becomes of the messages that stay in the poison queue. */
interface ScanPlan {
  /**
   * `requeue` takes them all and requeues them. `renew` takes a batch at a time, and replaces each message by
   * a copy at the back. `probe` renews if the first message was requeued before, and requeues otherwise.
   */
  readonly keep: 'requeue' | 'probe' | 'renew';
  /** Whether a message that was never requeued survives one requeue. */
  readonly survivesRequeue: boolean;
  /** Whether a message that states no priority has one all the same, and so can overtake others. */
  readonly hasDefaultPriority: boolean;
}

/**
 * A quorum queue drops a message that is requeued more often than its delivery limit, and AMQP does not show
 * a limit that a policy sets. So no message of a quorum queue is requeued twice, if copies can be written.
 */
async function planScan(access: PoisonQueueAccess, total: number, needs: ScanNeeds): Promise<ScanPlan> {
  const limit = await access.deliveryLimit();
  const survivesRequeue = limit !== 'first-return';
  const isQuorum43 = limit !== 'classic' && access.isRabbit43;
  const queue = { survivesRequeue, hasDefaultPriority: isQuorum43 };
  const fitsMemory = total <= (needs.isSlow ? COPY_WINDOW : MAX_PREFETCH);
  if (limit === 'classic' && !needs.publishes && fitsMemory) return { keep: 'requeue', ...queue };

  const obstacle = await access.whyNotWritable();
  if (obstacle) {
    if (needs.publishes) throw obstacle;
    const mayRequeue = limit === 'classic' || (limit === 'lifted' && !needs.leavesNoCount);
    if (mayRequeue && total <= MAX_PREFETCH) return { keep: 'requeue', ...queue };
    const why = `Queue "${access.poisonQueue}" was left alone, since reading it safely takes copies`;
    throw new RabbitError(obstacle.code, `${why}. ${obstacle.message}`, { cause: obstacle });
  }
  await access.openWayInto(access.poisonQueue);
  const mayHold = needs.publishes
    ? Math.min(FIRST_BATCH, Math.ceil(needs.ratePerSecond ?? Infinity))
    : needs.isSlow
      ? COPY_WINDOW
      : MAX_HELD;
  // Without a delivery limit, RabbitMQ 3 would put the probed message behind all the others.
  // Under a delayed-retry policy, RabbitMQ 4.3 would hide the requeued messages from the next scan.
  const mayProbe = survivesRequeue && limit !== 'unknown' && !isQuorum43 && total <= mayHold;
  return { keep: mayProbe && !needs.leavesNoCount ? 'probe' : 'renew', ...queue };
}
