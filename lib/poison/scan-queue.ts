import { isBrokerReply } from '../broker/broker-reply.js';
import { UnwordedRefusal } from '../broker/topology/risky-operations.js';
import { Header, type IncomingMessage } from '../messages/message.js';
import { WaitGroup } from '../primitives/concurrency.js';
import { isTransient, RabbitError } from '../primitives/errors.js';
import { fitsShort } from '../primitives/logging/text.js';
import { ignore } from '../primitives/waiting.js';
import { type ParkedMessage, readParked, renewedProperties, SCAN_HEADER } from './parked-message.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';
import { QueueReader } from './queue-reader.js';
import { BatchSizer, planScan, type ScanAction, type ScanPlan, type ScanVisitor } from './scan-plan.js';

/** A queue that gives this many of a scan's own copies in a row has strict priorities. */
const STRICT_PRIORITY_STREAK = 8;
/** The smallest batch while a scan's own copies stand between it and its last few messages. */
const MIN_SEARCH_BATCH = 50;
/** How far ahead of ours the clock of an app may be, for its messages to be recognised as newly parked. */
const CLOCK_SLACK_MS = 1000;

/**
 * Shows a visitor each message that a poison queue holds now, once. AMQP cannot peek, so messages are taken,
 * and those that stay are requeued or renewed (see `ScanPlan`). A quorum queue puts a requeued message behind
 * those that were requeued earlier, so the whole queue is always read, which keeps its order.
 */
export async function scanQueue(access: PoisonQueueAccess, visitor: ScanVisitor): Promise<void> {
  // A missing queue is reported before a lock is made for it.
  await access.status();
  await withScanLock(access, async () => {
    const status = await access.pollUntil(
      () => access.status(),
      ({ consumerCount }) => consumerCount === 0,
    );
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

  constructor(
    private readonly access: PoisonQueueAccess,
    private readonly visitor: ScanVisitor,
    private readonly plan: ScanPlan,
    private readonly total: number,
  ) {
    this.id = access.deps.clock.newId();
    this.startedAt = access.deps.clock.now();
    this.keep = plan.keep;
    this.hasPriorities = plan.hasDefaultPriority;
  }

  async run(): Promise<void> {
    const { access } = this;
    this.visitor.stillParked(this.total);
    const reader = await QueueReader.open(
      access.poisonQueue,
      access.deps.channels.connection,
      access.deps.clock,
    );
    try {
      await this.readAll(reader);
    } finally {
      await this.pending.whenZero();
      await reader.close(this.probed);
    }
    // The broker takes the held messages back a moment later, and whoever looks next must find them.
    await access
      .pollUntil(
        () => access.status(),
        (now) => now.consumerCount === 0 && now.messageCount >= reader.held,
      )
      .catch(ignore);
  }

  private async readAll(reader: QueueReader): Promise<void> {
    const sizer = new BatchSizer(this.visitor.ratePerSecond);
    for (let hasRemoved = false; this.read < this.total;) {
      const size = this.batchSize(sizer, hasRemoved);
      const removedBefore = this.removed;
      let taken = 0;
      await reader.startBatch(size);
      for (let message; (message = await reader.next()); taken++) {
        sizer.noteBody(message.body.length);
        await this.take(message, reader);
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

  private batchSize(sizer: BatchSizer, hasRemoved: boolean): number {
    const unread = this.total - this.read;
    if (this.keep !== 'renew') return this.keep === 'probe' ? 1 : unread;
    const search = this.detours > 0 ? Math.min(MIN_SEARCH_BATCH, unread + this.copiesInQueue) : 0;
    return Math.min(sizer.next(unread, hasRemoved), Math.max(unread, search));
  }

  private async take(message: IncomingMessage, reader: QueueReader): Promise<void> {
    const { deliveryTag, properties } = message;
    if (properties.headers?.[SCAN_HEADER] === this.id) return this.takeOwnCopy(message, reader);
    this.copiesInARow = 0;
    this.hasPriorities ||= properties.priority !== undefined;
    if (this.plan.keep === 'probe' && wasRequeued(message)) this.keep = 'renew';
    else if (this.keep === 'probe') [this.keep, this.probed] = ['requeue', deliveryTag];

    const action = await this.visit(readParked(message));
    const isRenewing = this.keep === 'renew';
    const stay = async (): Promise<void> => (isRenewing ? this.renew(message, reader) : undefined);
    const remove = (): void => {
      if (this.probed === deliveryTag) this.probed = undefined;
      reader.remove(deliveryTag);
      this.visitor.stillParked(this.total - ++this.removed);
    };
    this.track(action ? action.removeAfter.then(remove, stay) : stay(), reader);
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
  private takeOwnCopy(message: IncomingMessage, reader: QueueReader): void {
    this.detours++;
    this.copiesInQueue--;
    this.holdsCopies ||= ++this.copiesInARow >= STRICT_PRIORITY_STREAK && this.plan.survivesRequeue;
    if (!this.holdsCopies) this.track(this.renew(message, reader), reader);
  }

  private async renew(
    { body, properties, deliveryTag }: IncomingMessage,
    reader: QueueReader,
  ): Promise<void> {
    await this.access.send(this.access.poisonQueue, body, renewedProperties(properties, this.id));
    this.copiesInQueue++;
    reader.remove(deliveryTag);
  }

  private track(settling: Promise<void>, reader: QueueReader): void {
    this.pending.add();
    void settling.catch((error: unknown) => reader.fail(error)).then(() => this.pending.remove());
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
