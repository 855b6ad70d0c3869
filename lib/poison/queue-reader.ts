import type { Connection } from '../broker/connection/connection.js';
import type { Channel } from '../broker/port.js';
import type { IncomingMessage } from '../messages/message.js';
import type { Clock, Timer } from '../primitives/clock.js';
import { ignore, RabbitError } from '../primitives/errors.js';
import { Fifo } from '../primitives/fifo.js';

const SILENCE_MS = 3000;
const MAX_SILENCES = 10;
/** How long a removal may wait for the end of its batch. It bounds the duplicates that a kill leaves. */
const ACK_DELAY_MS = 250;

/**
 * Takes messages from a queue in batches of an exact size, since each requeue counts against a message's
 * delivery limit. An ack would let one more message in, so acks wait until the batch's consumer is cancelled.
 *
 * Acks go in transactions, each of which reaches a quorum queue as one command. With more than 32 commands
 * under way, the broker keeps further ones in the channel, and forgets them when the channel closes.
 */
export class QueueReader {
  /** How many messages go back to the queue on `close`. */
  held: number = 0;
  private channel!: Channel;
  private consumerTag: string | undefined;
  private failure: unknown;
  private readonly arrived = new Fifo<IncomingMessage>();
  /** How many messages of the current batch the broker has yet to deliver. */
  private awaited: number = 0;
  private readonly removals: number[] = [];
  private ackTimer: Timer | undefined;
  private flushing: Promise<void> = Promise.resolve();
  private wake: () => void = ignore;

  constructor(
    private readonly queue: string,
    private readonly clock: Clock,
  ) {}

  /** Call it before anything else. */
  async open(connection: Connection): Promise<void> {
    this.channel = await connection.openChannel('plain', { closed: (error) => this.fail(error) });
    await this.channel.beginTransaction();
  }

  /** Asks for the next `size` messages. The batch before must have ended. */
  async startBatch(size: number): Promise<void> {
    this.awaited = size;
    await this.channel.prefetch(size);
    this.consumerTag = await this.channel.consume({
      queue: this.queue,
      delivered: (message) => {
        this.held++;
        this.awaited--;
        this.arrived.push(message);
        this.scheduleAcks();
        this.wake();
      },
      cancelled: () =>
        this.fail(new RabbitError('NOT_FOUND', `Queue "${this.queue}" went away while it was read`)),
    });
  }

  /** The batch's next message, or `undefined` after its last, or when the queue has run empty. */
  async next(): Promise<IncomingMessage | undefined> {
    for (let silences = 0; ;) {
      if (this.failure) throw this.failure;
      const message = this.arrived.shift();
      if (message || this.awaited <= 0) return message;
      const woken = new Promise<boolean>((resolve) => (this.wake = () => resolve(true)));
      if (await this.clock.within(woken, SILENCE_MS, () => false)) continue;
      const before = this.awaited;
      const { messageCount } = await this.channel.checkQueue(this.queue);
      if (this.awaited < before) continue;
      // The rest has expired, or someone else has taken it.
      if (++silences > 1 && messageCount === 0) this.awaited = 0;
      else if (silences > MAX_SILENCES)
        throw new RabbitError('TIMEOUT', `Queue "${this.queue}" stopped handing over its messages`);
    }
  }

  /** Makes `next` and `endBatch` throw. The first failure stands. */
  fail(error: unknown): void {
    this.failure ??= error;
    this.wake();
  }

  remove(deliveryTag: number): void {
    this.removals.push(deliveryTag);
    this.scheduleAcks();
  }

  /** Resolves when the broker has every removal. */
  async endBatch(): Promise<void> {
    await this.flush();
    if (this.failure) throw this.failure;
  }

  /**
   * Requeues all that is held. Closing the channel keeps the order of one batch, but not the order between
   * batches, so the message with the tag `first`, from an earlier batch, is requeued ahead of the others.
   */
  async close(first?: number): Promise<void> {
    await this.flush();
    if (first !== undefined) {
      this.channel.reject(first, true);
      await this.channel.commit().catch(ignore);
    }
    await this.channel.close();
  }

  private scheduleAcks(): void {
    if (this.awaited <= 0 && this.removals.length > 0)
      this.ackTimer ??= this.clock.after(ACK_DELAY_MS, () => void this.flush());
  }

  private flush(): Promise<void> {
    this.ackTimer?.cancel();
    this.ackTimer = undefined;
    return (this.flushing = this.flushing
      .then(() => this.cancelAndAck())
      .catch((error: unknown) => this.fail(error)));
  }

  private async cancelAndAck(): Promise<void> {
    const { consumerTag } = this;
    this.consumerTag = undefined;
    if (consumerTag !== undefined) await this.channel.cancel(consumerTag);
    if (this.removals.length === 0) return;
    this.held -= this.removals.length;
    for (const deliveryTag of this.removals.splice(0)) this.channel.ack(deliveryTag, false);
    await this.channel.commit();
  }
}
