import type { Connection } from '../connection/connection.js';
import { RabbitError } from '../message/errors.js';
import { Fifo } from '../collections/fifo.js';
import type { IncomingMessage } from '../message/message.js';
import { ignore, within } from '../async/waiting.js';
import type { Channel } from '../transport/port.js';

const SILENCE_MS = 3000;
const MAX_SILENCES = 10;
const LAST_COMMITS_MS = 250;

/**
 * Takes the first `total` messages of a queue and never one more, since each hand-back counts against a message.
 *
 * Its acks go in transactions, each of which reaches a quorum queue as one command. With more than 32 commands
 * under way, the broker keeps further ones in the channel, and forgets them when the channel closes.
 */
export class QueueReader {
  private channel: Channel | undefined;
  private consumerTag: Promise<string> | undefined;
  private cancelling: Promise<void> | undefined;
  private isCancelled: boolean = false;
  private failure: unknown;
  private readonly arrived = new Fifo<IncomingMessage>();
  private readonly due: number[] = [];
  private received: number = 0;
  private acked: number = 0;
  private commitTimer: NodeJS.Timeout | undefined;
  private wake: () => void = ignore;

  constructor(
    private readonly queue: string,
    private total: number,
    private readonly prefetch: number,
  ) {}

  /** How many go back to the queue on `close`. */
  get held(): number {
    return this.received - this.acked;
  }

  async open(connection: Connection): Promise<void> {
    const fail = (error: RabbitError): void => this.fail(error);
    const channel = (this.channel = await connection.openChannel('plain', { closed: fail }));
    await channel.prefetch(this.prefetch);
    await channel.beginTransaction();
    await (this.consumerTag = channel.consume({
      queue: this.queue,
      delivered: (message) => {
        this.received++;
        this.arrived.push(message);
        this.settle();
        this.wake();
      },
      cancelled: () =>
        fail(new RabbitError('NOT_FOUND', `Queue "${this.queue}" went away while it was read`)),
    }));
  }

  /** Makes `next` and `finish` throw. The first failure stands. */
  fail(error: unknown): void {
    this.failure ??= error;
    this.wake();
  }

  /** The next message, or `undefined` after the last. */
  async next(): Promise<IncomingMessage | undefined> {
    for (let silences = 0; ;) {
      if (this.failure) throw this.failure;
      const message = this.arrived.shift();
      if (message || this.received >= this.total) return message;
      const woken = new Promise<boolean>((resolve) => (this.wake = () => resolve(true)));
      if (await within(woken, SILENCE_MS, () => false)) continue;
      const before = this.received;
      const status = await this.channel?.checkQueue(this.queue);
      if (this.received > before) continue;
      // The rest has expired, or someone else has taken it.
      if (++silences > 1 && status?.messageCount === 0) this.total = this.received;
      else if (silences > MAX_SILENCES && this.held < this.prefetch)
        throw new RabbitError('TIMEOUT', `Queue "${this.queue}" stopped handing over its messages`);
    }
  }

  remove({ deliveryTag }: IncomingMessage): void {
    this.due.push(deliveryTag);
    this.settle();
  }

  /** Resolves when the broker has every removal. */
  async finish(): Promise<void> {
    if (this.cancelling ?? this.due.length > 0) await this.cancel();
    await this.commit();
    if (this.failure) throw this.failure;
  }

  /** Closing hands back all that is held at once, which keeps its order. */
  async close(): Promise<void> {
    await this.finish().catch(ignore);
    await this.channel?.close();
  }

  /** Each ack lets one more message in, so the last ones wait until the consumer is cancelled. */
  private settle(): void {
    while (this.due.length > 0 && (this.isCancelled || this.acked + this.prefetch < this.total)) {
      this.channel?.ack(this.due.shift() as number, false);
      this.acked++;
      this.commitTimer ??= setTimeout(
        () => void this.commit().catch(ignore),
        this.isCancelled ? LAST_COMMITS_MS : 0,
      );
    }
    if (this.due.length > 0 && this.received >= this.total) this.cancel().catch(ignore);
  }

  private async commit(): Promise<void> {
    clearTimeout(this.commitTimer);
    this.commitTimer = undefined;
    await this.channel?.commit();
  }

  private cancel(): Promise<void> {
    return (this.cancelling ??= (async () => {
      await this.channel?.cancel((await this.consumerTag) ?? '');
      this.isCancelled = true;
      this.settle();
    })());
  }
}
