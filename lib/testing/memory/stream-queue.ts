import { isPlainObject } from '../../messages/field-table.js';
import { Header, type WireMessage } from '../../messages/message.js';
import type { BrokerContext } from './broker-context.js';
import type { QueueRules } from './queue-rules.js';
import type { QueueConsumer, Queue } from './queues.js';
import { withHeaders } from './wire.js';

/** A log that each consumer reads from a position of its own. Every message is a chunk by itself. */
export class StreamQueue implements Queue {
  readonly ready: { readonly message: WireMessage; readonly storedAt: number }[] = [];
  private readonly positions = new Map<QueueConsumer, number>();

  constructor(
    readonly name: string,
    readonly rules: QueueRules,
    private readonly context: BrokerContext,
  ) {}

  get consumers(): QueueConsumer[] {
    return [...this.positions.keys()];
  }

  get consumerCount(): number {
    return this.positions.size;
  }

  enqueue(message: WireMessage): boolean {
    const numbered = withHeaders(message, { [Header.streamOffset]: this.ready.length });
    this.ready.push({ message: numbered, storedAt: this.context.clock.now() });
    for (const consumer of this.positions.keys()) this.feed(consumer);
    return true;
  }

  attach(consumer: QueueConsumer): void {
    this.positions.set(consumer, this.positionOf(consumer.offset ?? 'next'));
    this.feed(consumer);
  }

  detach(consumer: QueueConsumer): void {
    this.positions.delete(consumer);
  }

  get(): never {
    throw this.context.unmodelled('a get from a stream queue, which RabbitMQ refuses', 'consume from it');
  }

  purge(): never {
    throw this.context.unmodelled('a purge of a stream queue, which RabbitMQ refuses', 'delete it');
  }

  destroy(): void {
    for (const consumer of this.positions.keys()) consumer.cancelled();
    this.positions.clear();
  }

  private feed(consumer: QueueConsumer): void {
    const position = this.positions.get(consumer) ?? Infinity;
    for (let at = position; at < this.ready.length && consumer.hasRoom(); at++) {
      consumer.take({
        message: this.ready[at]!.message,
        redelivered: false,
        settle: () => this.feed(consumer),
      });
      this.positions.set(consumer, at + 1);
    }
  }

  private positionOf(offset: unknown): number {
    const { length } = this.ready;
    if (offset === 'first') return 0;
    if (offset === 'last') return Math.max(length - 1, 0);
    if (offset === 'next') return length;
    if (typeof offset === 'number') return Math.min(offset, length);
    if (!isPlainObject(offset) || typeof offset.value !== 'number')
      throw this.context.unmodelled(`the stream offset ${JSON.stringify(offset)}`);
    const since = offset.value * 1000;
    return this.ready.findLastIndex(({ storedAt }) => storedAt < since) + 1;
  }
}
