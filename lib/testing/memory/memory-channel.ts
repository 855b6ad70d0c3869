import {
  type BindingSpec,
  type Channel,
  type ChannelEvents,
  type ChannelMode,
  type ConsumeRequest,
  type DeleteConditions,
  DIRECT_REPLY_TO,
  type ExchangeSpec,
  type QueueSpec,
  type QueueStatus,
} from '../../broker/port.js';
import type { IncomingMessage, OutgoingMessage, WireMessage } from '../../messages/message.js';
import { RabbitError } from '../../primitives/errors.js';
import { ChannelDeliveries } from './channel-deliveries.js';
import type { Queue } from './queues.js';
import type { VirtualHost } from './virtual-host.js';
import { preconditionFailed, transmit } from './wire.js';

/** The moments at which `injectFaults` can interfere. */
export interface FaultHooks {
  /** A message whose sender waits for its confirm has been stored. */
  stored(host: VirtualHost, message: WireMessage): void;
  /** A delivery is about to leave the broker. */
  delivering(channel: MemoryChannel, queue: Queue, message: IncomingMessage): void;
  /** An ack or a rejection is about to reach the broker. */
  settling(channel: MemoryChannel, tag: number, multiple: boolean): void;
  stop(): void;
}

/** A connection, as its channels see it. */
export interface ChannelOwner {
  readonly channels: Set<MemoryChannel>;
  readonly broker?: { readonly faults: FaultHooks | undefined };
}

/** Both ends of a channel. What one end does reaches the other through the task queue, as it would through a socket. */
export class MemoryChannel implements Channel {
  /** The client's view, which lags behind the broker's. */
  isOpen: boolean = true;
  /** Set once the broker has ended the channel. */
  private failure: RabbitError | undefined;
  private readonly deliveries: ChannelDeliveries;
  private published: number = 0;
  /** The events that a stall keeps from the client, in order. */
  private stalled: (() => void)[] | undefined;
  private uncommitted: OutgoingMessage[] | undefined;
  private readonly uncommittedSettlements: Parameters<ChannelDeliveries['settle']>[] = [];

  constructor(
    private readonly host: VirtualHost,
    readonly connection: ChannelOwner,
    private readonly mode: ChannelMode,
    private readonly events: ChannelEvents,
  ) {
    this.deliveries = new ChannelDeliveries(
      host,
      connection,
      (event) => this.tell(event),
      (queue, message) => connection.broker?.faults?.delivering(this, queue, message),
    );
    connection.channels.add(this);
  }

  get isStalled(): boolean {
    return this.stalled !== undefined;
  }

  /** Keeps the broker's events from the client until `resume`. A reply or the channel's end cannot pass them, so either resumes. */
  stall(): void {
    this.stalled ??= [];
  }

  resume(): void {
    const { stalled } = this;
    this.stalled = undefined;
    if (stalled) for (const event of stalled) this.tell(event);
  }

  declareQueue(queue: QueueSpec): Promise<QueueStatus> {
    return this.ask(() => statusOf(this.host.declareQueue(queue, this.connection)));
  }

  checkQueue(name: string): Promise<QueueStatus> {
    return this.ask(() => statusOf(this.host.queue(name, this.connection)));
  }

  deleteQueue(name: string, conditions: DeleteConditions): Promise<number> {
    return this.ask(() => this.host.deleteQueue(name, conditions, this.connection));
  }

  purgeQueue(name: string): Promise<number> {
    return this.ask(() => this.host.queue(name, this.connection).purge());
  }

  declareExchange(exchange: ExchangeSpec): Promise<void> {
    return this.ask(() => this.host.exchanges.declare(exchange));
  }

  checkExchange(name: string): Promise<void> {
    return this.ask(() => this.host.exchanges.require(name));
  }

  deleteExchange(name: string, { ifUnused }: { ifUnused?: boolean }): Promise<void> {
    return this.ask(() => this.host.exchanges.delete(name, ifUnused));
  }

  bind(binding: BindingSpec): Promise<void> {
    return this.ask(() => this.host.bind(binding, this.connection));
  }

  unbind(binding: BindingSpec): Promise<void> {
    return this.ask(() => this.host.exchanges.unbind(binding));
  }

  prefetch(count: number): Promise<void> {
    return this.ask(() => void (this.deliveries.prefetch = count));
  }

  consume(request: ConsumeRequest): Promise<string> {
    return this.ask(() => this.deliveries.consume(request));
  }

  cancel(consumerTag: string): Promise<void> {
    return this.ask(() => this.deliveries.cancel(consumerTag));
  }

  get(queue: string): Promise<IncomingMessage | undefined> {
    return this.ask(() => this.deliveries.get(queue));
  }

  ack(deliveryTag: number, multiple: boolean): void {
    this.settle(deliveryTag, multiple, 'ack');
  }

  reject(deliveryTag: number, requeue: boolean): void {
    this.settle(deliveryTag, false, requeue ? 'requeue' : 'reject');
  }

  publish(given: OutgoingMessage): void {
    if (!this.isOpen) throw this.cause();
    const message = { ...transmit(given), mandatory: given.mandatory };
    const sequence = ++this.published;
    if (this.mode === 'written') this.tell(() => this.events.confirmed?.(sequence, true, true));
    this.send(() => {
      this.admit(message);
      if (this.uncommitted) return void this.uncommitted.push(message);
      const isAccepted = this.route(message);
      if (this.mode === 'confirm') this.tell(() => this.events.confirmed?.(sequence, false, isAccepted));
    });
  }

  beginTransaction(): Promise<void> {
    return this.ask(() => {
      if (this.mode === 'confirm') throw preconditionFailed('cannot switch from confirm to tx mode');
      this.uncommitted ??= [];
    });
  }

  commit(): Promise<void> {
    return this.ask(() => {
      if (!this.uncommitted) throw preconditionFailed('channel is not transactional');
      const accepted = this.uncommitted.splice(0).map((message) => this.route(message));
      for (const settlement of this.uncommittedSettlements.splice(0)) this.deliveries.settle(...settlement);
      if (accepted.includes(false)) throw preconditionFailed('partial tx completion');
    });
  }

  native(): never {
    throw this.host.context.unmodelled("amqplib's own channel, which withChannel gives");
  }

  async close(): Promise<void> {
    this.send(() => this.end(this.cause()));
    this.isOpen = false;
    await this.host.context.taskQueue.turn();
  }

  /** The broker ends the channel. Its unsettled messages go back to the queues. */
  end(failure: RabbitError): void {
    if (this.failure) return;
    this.failure = failure;
    this.connection.channels.delete(this);
    this.deliveries.end();
    this.resume();
    this.tell(() => {
      this.isOpen = false;
      this.events.closed?.(failure);
    });
  }

  private admit({ exchange, properties }: OutgoingMessage): void {
    const { expiration = '0', replyTo, headers = {} } = properties;
    this.host.exchanges.requirePublishable(exchange);
    if (!/^\d+$/.test(expiration)) throw preconditionFailed(`invalid expiration '${expiration}'`);
    if (![headers.CC, headers.BCC].every((keys) => keys === undefined || Array.isArray(keys)))
      throw preconditionFailed('invalid message: CC and BCC must be lists');
    if (replyTo !== DIRECT_REPLY_TO) return;
    if (!this.deliveries.replyAddress) throw preconditionFailed('fast reply consumer does not exist');
    properties.replyTo = this.deliveries.replyAddress;
  }

  private route({ mandatory, ...message }: OutgoingMessage): boolean {
    const routing = this.host.publish(message);
    if (routing === 'unroutable' && mandatory) this.tell(() => this.events.returned?.(message));
    if (routing === 'routed' && this.mode === 'confirm')
      this.connection.broker?.faults?.stored(this.host, message);
    return routing !== 'nacked';
  }

  private settle(...settlement: Parameters<ChannelDeliveries['settle']>): void {
    const faults = this.connection.broker?.faults;
    if (faults) this.send(() => faults.settling(this, settlement[0], settlement[1]));
    this.send(() => {
      if (this.uncommitted) this.uncommittedSettlements.push(settlement);
      else this.deliveries.settle(...settlement);
    });
  }

  /** From the client to the broker. A refusal ends the channel. */
  private send(operation: () => void): void {
    if (!this.isOpen) return;
    this.host.context.taskQueue.post(() => {
      try {
        if (!this.failure) operation();
      } catch (error) {
        this.end(error as RabbitError);
      }
    });
  }

  /** From the broker to the client. */
  private tell(event: () => void): void {
    if (this.stalled) this.stalled.push(event);
    else this.host.context.taskQueue.post(() => (this.isOpen ? event() : undefined));
  }

  private async ask<T>(operation: () => T): Promise<T> {
    const { taskQueue } = this.host.context;
    let answer: { value: T } | undefined;
    this.send(() => {
      answer = { value: operation() };
      this.resume();
    });
    // There and back, so that the events that it caused come first.
    await new Promise<void>((resolve) => taskQueue.post(() => taskQueue.post(resolve)));
    if (!answer) throw this.cause();
    return answer.value;
  }

  private cause(): RabbitError {
    return this.failure ?? new RabbitError('CONNECTION_LOST', 'The channel is closed');
  }
}

function statusOf({ name, ready, consumerCount }: Queue): QueueStatus {
  return { name, messageCount: ready.length, consumerCount };
}
