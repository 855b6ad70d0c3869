import { hasCode, isTransient, RabbitError } from '../primitives/errors.js';
import { Header } from '../messages/header-names.js';
import type { IncomingMessage } from '../messages/message.js';
import { headerOf, withHeaders } from '../messages/received-properties.js';
import { exactHeaders } from '../messages/exact-properties.js';
import { type MessageContent, parkedProperties } from './parked-message.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';
import { COPY_WINDOW } from './scan-visitor.js';

const MAX_KEPT_BYTES = 32 * 1024 * 1024;

/** Copies of the first messages of a work queue that nobody consumes, which are those that a length limit would drop. */
export class OldestMessages {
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
      for (let message; this.bytes < bytes && this.hasRoom && (message = await channel.get(queue));)
        this.add(asPushedOut(message, queue));
    } catch (cause) {
      if (isTransient(cause) || hasCode(cause, 'NOT_FOUND')) throw cause;
      const problem = `Queue "${queue}" has a backlog and no consumer, and a policy's length limit could drop that`;
      const remedy = 'start its consumer, give the management API, or state a depth that is safe';
      throw new RabbitError('PRECONDITION_FAILED', `${problem}; ${remedy}`, { cause });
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
    await Promise.all(
      gone.map(({ body, properties }) => access.send(access.poisonQueue, body, parkedProperties(properties))),
    );
  }
}

function asPushedOut(
  { body, properties, exchange, routingKey }: IncomingMessage,
  queue: string,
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
    [Header.discardedTime]: new Date().toISOString(),
  };
  return { body, properties: withHeaders(properties, headers) };
}
