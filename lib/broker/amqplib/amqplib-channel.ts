import type { Channel as Native, Message, Options, Replies } from 'amqplib';
import type { IncomingMessage, OutgoingMessage } from '../../messages/message.js';
import type { Clock } from '../../primitives/clock.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import type {
  BindingSpec,
  Channel,
  ChannelEvents,
  ChannelMode,
  ConsumeRequest,
  ExchangeSpec,
  QueueSpec,
  QueueStatus,
} from '../port.js';
import {
  channelError,
  connectionLost,
  dropRepeatedCancelReplies,
  transactionMethod,
} from './amqplib-internals.js';
import { type ContentPath, type ContentPathFactory, incoming } from './content-path.js';

/** What a channel needs to know of its connection. */
export interface ChannelHost {
  readonly clock: Clock;
  readonly timeoutMs: number;
  readonly failure: RabbitError | undefined;
  readonly isBlocked: boolean;
  readonly contentPath: ContentPathFactory;
}

export const MAX_CLOSE_MS = 2000;

export class AmqplibChannel implements Channel {
  private state: 'open' | 'closing' | 'closed' = 'open';
  private failure: RabbitError | undefined;
  private readonly ended: Promise<void>;
  private published: number = 0;
  private reportDue: boolean = false;
  private readonly consumers: Map<string, ConsumeRequest> = new Map();
  private lastTag: number = 0;
  private readonly content: ContentPath;

  constructor(
    private readonly channel: Native,
    private readonly mode: ChannelMode,
    private readonly events: ChannelEvents,
    private readonly host: ChannelHost,
  ) {
    this.content = host.contentPath(channel, {
      delivered: (consumerTag, message) => this.deliver(consumerTag, message),
      returned: ({ exchange, routingKey, body, properties }) => {
        if (this.state === 'open') events.returned?.({ exchange, routingKey, body, properties });
      },
      confirmed: (sequence, multiple, accepted) => {
        if (this.state === 'open') events.confirmed?.(sequence, multiple, accepted);
      },
    });
    channel.on('error', (error: unknown) => (this.failure ??= channelError(error) ?? connectionLost(error)));
    this.ended = new Promise((resolve) => {
      channel.on('close', () => {
        const unasked = this.state === 'open';
        this.state = 'closed';
        resolve();
        // amqplib closes the channels before it says why the connection ended.
        if (unasked) queueMicrotask(() => events.closed?.(this.cause()));
      });
    });
    this.takeOverCancels();
    dropRepeatedCancelReplies(channel);
    if (mode === 'written') channel.on('drain', () => this.reportWritten());
  }

  get isOpen(): boolean {
    return this.state === 'open';
  }

  async declareQueue({ name, ...options }: QueueSpec): Promise<QueueStatus> {
    return status(await this.ask(`declare queue "${name}"`, (c) => c.assertQueue(name, options)));
  }

  async checkQueue(name: string): Promise<QueueStatus> {
    return status(await this.ask(`check queue "${name}"`, (c) => c.checkQueue(name)));
  }

  async deleteQueue(name: string, conditions: Options.DeleteQueue): Promise<number> {
    return (await this.ask(`delete queue "${name}"`, (c) => c.deleteQueue(name, conditions))).messageCount;
  }

  async purgeQueue(name: string): Promise<number> {
    return (await this.ask(`purge queue "${name}"`, (c) => c.purgeQueue(name))).messageCount;
  }

  async declareExchange({ name, type, ...options }: ExchangeSpec): Promise<void> {
    await this.ask(`declare exchange "${name}"`, (c) => c.assertExchange(name, type, options));
  }

  async checkExchange(name: string): Promise<void> {
    await this.ask(`check exchange "${name}"`, (c) => c.checkExchange(name));
  }

  async deleteExchange(name: string, conditions: Options.DeleteExchange): Promise<void> {
    await this.ask(`delete exchange "${name}"`, (c) => c.deleteExchange(name, conditions));
  }

  async bind({ to, destination, source, routingKey, arguments: table }: BindingSpec): Promise<void> {
    const method = to === 'queue' ? 'bindQueue' : 'bindExchange';
    await this.ask(`bind "${destination}"`, (c) => c[method](destination, source, routingKey, table));
  }

  async unbind({ to, destination, source, routingKey, arguments: table }: BindingSpec): Promise<void> {
    const method = to === 'queue' ? 'unbindQueue' : 'unbindExchange';
    await this.ask(`unbind "${destination}"`, (c) => c[method](destination, source, routingKey, table));
  }

  async prefetch(count: number): Promise<void> {
    await this.ask('set the prefetch', (c) => c.prefetch(count));
  }

  async consume(request: ConsumeRequest): Promise<string> {
    const { queue, noAck, exclusive } = request;
    // The tag is chosen here, since a cancel can arrive together with the answer that would name it.
    const consumerTag = request.consumerTag || `warren-${++this.lastTag}`;
    const options = { noAck, consumerTag, exclusive, arguments: request.arguments };
    const receive = (message: Message | null): void =>
      message ? request.delivered(incoming(message)) : request.cancelled();
    this.consumers.set(consumerTag, request);
    await this.ask(`consume from "${queue}"`, (c) => c.consume(queue, receive, options));
    return consumerTag;
  }

  async cancel(consumerTag: string): Promise<void> {
    await this.ask('cancel a consumer', (c) => c.cancel(consumerTag));
    this.consumers.delete(consumerTag);
  }

  get(queue: string): Promise<IncomingMessage | undefined> {
    return this.ask(`get from "${queue}"`, () => this.content.get(queue));
  }

  ack(deliveryTag: number, multiple: boolean): void {
    if (this.state === 'open') this.content.ack(deliveryTag, multiple);
  }

  reject(deliveryTag: number, requeue: boolean): void {
    // A nack, since newer brokers count a reject as a failed delivery.
    if (this.state === 'open') this.content.nack(deliveryTag, requeue);
  }

  publish(message: OutgoingMessage): void {
    if (this.state !== 'open') throw this.cause();
    const hasRoom = this.content.publish(message);
    this.published++;
    if (this.mode !== 'written' || !hasRoom || this.reportDue) return;
    this.reportDue = true;
    process.nextTick(() => this.reportWritten());
  }

  beginTransaction(): Promise<void> {
    return this.ask('begin a transaction', (c) => transactionMethod(c, 'select'));
  }

  commit(): Promise<void> {
    return this.ask('commit the transaction', (c) => transactionMethod(c, 'commit'));
  }

  native(): Native {
    this.content.release();
    return this.channel;
  }

  async close(): Promise<void> {
    if (this.state === 'open') {
      this.state = 'closing';
      this.channel.close().catch(ignore);
    }
    // A blocked connection is not read, so no answer would come.
    if (!this.host.isBlocked)
      await this.host.clock.within(this.ended, Math.min(this.host.timeoutMs, MAX_CLOSE_MS), ignore);
  }

  private deliver(consumerTag: string, message: IncomingMessage): void {
    if (this.state !== 'open') return;
    try {
      const consumer = this.consumers.get(consumerTag);
      if (!consumer) throw new Error(`a message came for the unknown consumer "${consumerTag}"`);
      consumer.delivered(message);
    } catch (error) {
      // Closing the channel hands the message back, and spares the connection's other channels.
      this.fail(connectionLost(error));
    }
  }

  /** amqplib forgets a consumer at its first cancel, and ends the connection when another comes for that tag. */
  private takeOverCancels(): void {
    const [nativeListener] = this.channel.listeners('cancel');
    this.channel.removeAllListeners('cancel').on('cancel', (fields: { consumerTag: string }) => {
      const consumer = this.consumers.get(fields.consumerTag);
      if (consumer) return consumer.cancelled();
      try {
        // The consumer may be one that the user started on the native channel.
        nativeListener?.(fields);
      } catch {
        this.events.lateCancel?.(fields.consumerTag);
      }
    });
  }

  private reportWritten(): void {
    this.reportDue = false;
    if (this.state === 'open') this.events.confirmed?.(this.published, true, true);
  }

  private cause(error?: unknown): RabbitError {
    return this.failure ?? this.host.failure ?? connectionLost(error);
  }

  private async ask<T>(what: string, operation: (channel: Native) => Promise<T>): Promise<T> {
    try {
      return await this.host.clock.within(operation(this.channel), this.host.timeoutMs, () => {
        // The next operation would wait behind the unanswered one, so the channel is of no more use.
        throw this.fail(
          new RabbitError('TIMEOUT', `The broker did not ${what} within ${this.host.timeoutMs} ms`),
        );
      });
    } catch (error) {
      throw error instanceof RabbitError ? error : (channelError(error) ?? this.cause(error));
    }
  }

  /** Closes the channel over a failure on our side, and reports it as if the broker had closed it. */
  private fail(error: RabbitError): RabbitError {
    if (this.state !== 'open') return error;
    this.failure = error;
    void this.close();
    this.events.closed?.(error);
    return error;
  }
}

function status({ queue, messageCount, consumerCount }: Replies.AssertQueue): QueueStatus {
  return { name: queue, messageCount, consumerCount };
}
