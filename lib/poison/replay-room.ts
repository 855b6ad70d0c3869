import type { QueueStatus } from '../broker/port.js';
import { Header, type IncomingMessage } from '../messages/message.js';
import { exactHeaders, headerOf, withHeaders } from '../messages/received-properties.js';
import type { Clock } from '../primitives/clock.js';
import { hasCode, isTransient, RabbitError } from '../primitives/errors.js';
import type { MessageContent } from './parked-message.js';
import { COPY_WINDOW, type PoisonQueueAccess } from './poison-queue-access.js';
import type { LengthLimits } from './queue-limits.js';

const MAX_POLL_MS = 100;
/** Room that was found longer ago than this may have been taken by the queue's senders. */
const FRESH_MS = 100;
/** A queue that nobody consumes grows by this share of its depth between two checks. */
const GROWTH = 1 / 32;
/** How long a message that is missing from the depth gets to show up, as one that was requeued does. */
const SETTLE_MS = 1000;
/** A queue whose limit is not known may have no limit, and only handlers that take this long for a message. */
const SLOW_HANDLER_MS = 600_000;

/**
 * Lets a replayed message go only when the work queue has room for it. A queue at its length limit confirms a
 * message and drops its oldest, so a confirm alone does not say that a replay lost nothing.
 *
 * Where a policy's limit cannot be seen, only a depth that the queue has been seen to hold is known to be safe. A
 * replay stays below that, and waits for the consumers. Without consumers it has to go beyond: it does so in small
 * steps, with copies of the oldest messages at hand, and parks those if the depth does not follow.
 */
export class ReplayRoom {
  private readonly oldest: OldestMessages;
  private safeDepth: number = 1;
  private room = { messages: 0, bytes: 0, until: 0 };
  /** While the queue has no consumer: the depth that it has if it has dropped nothing. */
  private expectedDepth: number | undefined;
  /** Under a limit in bytes: the sizes of the latest messages, which are all that the queue holds if they are enough. */
  private sizes: number[] = [];

  constructor(
    private readonly access: PoisonQueueAccess,
    private readonly limits: LengthLimits,
    private readonly signal: AbortSignal,
  ) {
    this.oldest = new OldestMessages(access);
  }

  /** Resolves when a message of this size may be sent, or the replay is interrupted. */
  async waitFor(bytes: number): Promise<void> {
    const { room, access, limits } = this;
    const { clock, timeoutMs } = access.deps;
    if (room.messages > 0 && room.bytes >= bytes && clock.elapsed() < room.until) return;
    if (bytes > limits.bytes)
      throw this.refusal(`holds at most ${limits.bytes} bytes, and a message has ${bytes}`);
    const giveUpAt = clock.elapsed() + (limits.isComplete ? timeoutMs : SLOW_HANDLER_MS);
    for (let pauseMs = 1; !this.signal.aborted; pauseMs = Math.min(2 * pauseMs, MAX_POLL_MS)) {
      const status = await this.withOldestAtHand(await this.check(), bytes);
      this.room = { ...this.roomAt(status, bytes), until: clock.elapsed() + FRESH_MS };
      if (this.room.messages > 0 && this.room.bytes >= bytes) return;
      if (status.consumerCount === 0 || clock.elapsed() >= giveUpAt) throw this.noRoom(status);
      await access.pause(pauseMs, this.signal);
    }
  }

  /** `original` is what is parked again if the queue drops the copy. */
  sending(original: MessageContent, bytes: number, confirmed: Promise<void>): void {
    this.room.messages--;
    this.room.bytes -= bytes;
    if (this.limits.bytes < Infinity) this.sizes.push(bytes);
    if (this.expectedDepth === undefined) return;
    if (this.expectedDepth++ === this.oldest.count && this.oldest.hasRoom) this.oldest.add(original);
    // The replay ends with this failure, and the depth no longer tells what was dropped.
    confirmed.catch(() => (this.expectedDepth = undefined));
  }

  /** Checks what the last messages did to the queue. */
  async finish(): Promise<void> {
    if (this.expectedDepth !== undefined) await this.check();
  }

  private async check(): Promise<QueueStatus> {
    await this.access.unconfirmed.whenZero();
    const expected = this.expectedDepth ?? 0;
    const isWhole = (now: QueueStatus): boolean => now.consumerCount > 0 || now.messageCount >= expected;
    const status = await this.access.pollUntil(() => this.status(), isWhole, SETTLE_MS);
    const { messageCount, consumerCount } = status;
    this.safeDepth = Math.max(this.safeDepth, messageCount);
    if (consumerCount > 0) this.oldest.clear();
    this.expectedDepth = consumerCount > 0 || this.limits.isComplete ? undefined : messageCount;
    if (isWhole(status)) return status;
    const dropped = expected - messageCount;
    const saved = Math.min(dropped, this.oldest.count);
    await this.oldest.park(saved);
    const loss = `It dropped ${dropped} of its oldest messages, and ${saved} of those went to "${this.access.poisonQueue}"`;
    throw this.refusal(`is full, with ${messageCount} messages, and has no consumer. ${loss}`);
  }

  /** An app that has paused the queue renews it with a consumer that is gone at once, and that explains no lower depth. */
  private status(): Promise<QueueStatus> {
    const isSettled = (now: QueueStatus): boolean =>
      now.consumerCount === 0 || this.expectedDepth === undefined;
    return this.access.pollUntil(() => this.access.workQueueStatus(), isSettled, SETTLE_MS);
  }

  /** Reads the oldest messages if the next step could drop more than is kept. Resolves with the status afterwards. */
  private async withOldestAtHand(status: QueueStatus, bytes: number): Promise<QueueStatus> {
    const { oldest, limits } = this;
    const depth = status.messageCount;
    const takesStep =
      this.expectedDepth !== undefined && depth < limits.messages && this.freeBytes(depth) >= bytes;
    const keepsEnough =
      oldest.count === depth || !oldest.hasRoom || (oldest.count > 0 && oldest.bytes >= bytes);
    if (!takesStep || keepsEnough) return status;
    if (this.access.deps.planOf(this.access.queue)?.keepsOrder) return this.whenConsumed();
    await oldest.read(Math.max(2 * bytes, 1));
    // The messages return a moment later, and until then RabbitMQ 3 counts their reader as a consumer.
    const isBack = (now: QueueStatus): boolean => now.consumerCount === 0 && now.messageCount >= depth;
    await this.access.pollUntil(() => this.access.workQueueStatus(), isBack);
    return this.check();
  }

  /**
   * An ordered queue is not read, since a consumer that attaches meanwhile would get later messages first. A read can
   * also leave a quorum queue with more returned messages than a prefetch holds, which the next lost channel would mix.
   */
  private async whenConsumed(): Promise<QueueStatus> {
    const { access } = this;
    const isConsumed = (now: QueueStatus): boolean => now.consumerCount > 0;
    await access.pollUntil(() => access.workQueueStatus(), isConsumed);
    const status = await this.check();
    if (isConsumed(status)) return status;
    throw unguardedBacklog(access.queue);
  }

  private roomAt(status: QueueStatus, bytes: number): { messages: number; bytes: number } {
    const { limits, oldest } = this;
    const depth = status.messageCount;
    // Half of the room is left for what the queue's senders add meanwhile.
    const below = (limit: number): number => Math.ceil((limit - depth) / 2);
    const stated = { messages: below(limits.messages), bytes: this.freeBytes(depth) };
    if (limits.isComplete || stated.messages <= 0 || stated.bytes < bytes) return stated;
    if (status.consumerCount > 0)
      return { ...stated, messages: Math.min(stated.messages, below(this.safeDepth)) };
    const messages = Math.min(stated.messages, Math.ceil(depth * GROWTH), oldest.count) || 1;
    return { messages, bytes: Math.min(stated.bytes, Math.max(oldest.bytes, bytes)) };
  }

  /** AMQP does not show how many bytes a queue holds, so there is room only beside messages of this replay. */
  private freeBytes(depth: number): number {
    if (this.limits.bytes === Infinity) return Infinity;
    if (depth > this.sizes.length) return -1;
    this.sizes = this.sizes.slice(this.sizes.length - depth);
    return this.sizes.reduce((free, size) => free - size, this.limits.bytes);
  }

  private noRoom({ messageCount, consumerCount }: QueueStatus): RabbitError {
    const { messages, bytes } = this.limits;
    const why = consumerCount === 0 ? 'has no consumer' : 'its consumers make no room';
    if (messageCount >= messages)
      return this.refusal(`is full, with ${messageCount} of ${messages} messages, and ${why}`);
    if (bytes < Infinity)
      return this.refusal(
        `may be full, with ${messageCount} messages under a limit of ${bytes} bytes, and ${why}`,
      );
    const unseen =
      'A policy could limit it to that, unless the management API or a stated depth says otherwise';
    return this.refusal(`may be full, with ${messageCount} messages, and ${why}. ${unseen}`);
  }

  private refusal(state: string): RabbitError {
    const message = `Queue "${this.access.queue}" ${state}; replay the rest when it has room`;
    return new RabbitError('PRECONDITION_FAILED', message);
  }
}

function unguardedBacklog(queue: string, cause?: unknown): RabbitError {
  const problem = `Queue "${queue}" has a backlog and no consumer, and a policy's length limit could drop that`;
  const remedy = 'start its consumer, give the management API, or state a depth that is safe';
  return new RabbitError('PRECONDITION_FAILED', `${problem}; ${remedy}`, { cause });
}

const MAX_KEPT_BYTES = 32 * 1024 * 1024;

/** Copies of the first messages of a work queue that nobody consumes, which are those that a length limit would drop. */
class OldestMessages {
  private readonly kept: MessageContent[] = [];
  /** The size of the kept bodies. */
  bytes: number = 0;

  constructor(private readonly access: PoisonQueueAccess) {}

  get count(): number {
    return this.kept.length;
  }

  get hasRoom(): boolean {
    return this.count < COPY_WINDOW && this.bytes < MAX_KEPT_BYTES;
  }

  /** Keeps the message that follows those that are kept, in the form in which it would be parked. */
  add(message: MessageContent): void {
    this.kept.push(message);
    this.bytes += message.body.length;
  }

  clear(): void {
    this.kept.length = this.bytes = 0;
  }

  /** Takes the first messages until it has this many bytes, and puts them back in their place. */
  async read(bytes: number): Promise<void> {
    const { queue, deps } = this.access;
    this.clear();
    const channel = await deps.channels.connection.openChannel('plain');
    try {
      const wantsMore = (): boolean => this.bytes < bytes && this.hasRoom;
      // A quorum queue puts a message back behind those that it has taken back before, so all of those go back together.
      for (let wasReturned = false; wantsMore() || wasReturned;) {
        const message = await channel.get(queue);
        if (!message) break;
        if (wantsMore()) this.add(asPushedOut(message, queue, deps.clock));
        wasReturned = message.redelivered && headerOf(message.properties, Header.deliveryCount) !== undefined;
      }
    } catch (cause) {
      if (isTransient(cause) || hasCode(cause, 'NOT_FOUND')) throw cause;
      throw unguardedBacklog(queue, cause);
    } finally {
      await channel.close();
    }
  }

  /** Parks the first so many. */
  async park(count: number): Promise<void> {
    const { access } = this;
    const gone = this.kept.slice(0, count);
    this.clear();
    await access.openWayInto(access.poisonQueue);
    await Promise.all(gone.map((message) => access.park(message)));
  }
}

function asPushedOut(
  { body, properties, exchange, routingKey }: IncomingMessage,
  queue: string,
  clock: Clock,
): MessageContent {
  // A retry or an earlier replay names its first route already.
  const isCopy = headerOf(properties, Header.originalQueue) === queue;
  const headers = {
    ...exactHeaders(properties),
    ...(!isCopy && { [Header.originalExchange]: exchange, [Header.originalRoutingKey]: routingKey }),
    [Header.originalQueue]: queue,
    // The broker gives this reason when it dead-letters a message for the same cause.
    [Header.poisonReason]: 'maxlen',
    [Header.poisonError]: 'it left the full queue during a replay',
    [Header.discardedTime]: new Date(clock.now()).toISOString(),
    [Header.poisonToken]: clock.newId(),
  };
  return { body, properties: withHeaders(properties, headers) };
}
