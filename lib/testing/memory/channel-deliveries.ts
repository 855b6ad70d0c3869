import { type ConsumeRequest, DIRECT_REPLY_TO } from '../../broker/port.js';
import { Header, type IncomingMessage } from '../../messages/message.js';
import { ignore } from '../../primitives/errors.js';
import type { Lease, Queue } from './queues.js';
import type { VirtualHost } from './virtual-host.js';
import { preconditionFailed, transmit } from './wire.js';

/** The broker's record of one channel's consumers and unsettled messages. */
export class ChannelDeliveries {
  /** For each consumer that starts from now on. 0 is no limit. */
  prefetch: number = 0;
  /** Set while the channel consumes direct replies. */
  replyAddress: string | undefined;
  private lastTag: number = 0;
  private readonly unsettled = new Map<number, Lease['settle']>();
  private readonly consumers = new Map<string, () => void>();

  constructor(
    private readonly host: VirtualHost,
    private readonly connection: object,
    private readonly tell: (event: () => void) => void,
    private readonly delivering: (queue: Queue, message: IncomingMessage) => void,
  ) {}

  consume(request: ConsumeRequest): string {
    const tag = request.consumerTag ?? `amq.ctag-${this.host.context.clock.newId()}`;
    if (this.consumers.has(tag))
      throw this.host.context.unmodelled('a reused consumer tag, which RabbitMQ refuses', 'choose another');
    const isReplies = request.queue === DIRECT_REPLY_TO;
    this.consumers.set(tag, isReplies ? this.consumeReplies(request) : this.consumeQueue(request, tag));
    return tag;
  }

  cancel(tag: string): void {
    this.consumers.get(tag)?.();
    this.consumers.delete(tag);
  }

  get(queue: string): IncomingMessage | undefined {
    const lease = this.host.get(this.host.queue(queue, this.connection));
    return lease && this.toDelivery(lease, (how) => lease.settle(how));
  }

  settle(tag: number, multiple: boolean, how: Parameters<Lease['settle']>[0]): void {
    if (!this.unsettled.has(tag)) throw preconditionFailed(`unknown delivery tag ${tag}`);
    for (const each of multiple ? [...this.unsettled.keys()].filter((other) => other <= tag) : [tag]) {
      const settle = this.unsettled.get(each);
      this.unsettled.delete(each);
      settle?.(how);
    }
  }

  end(): void {
    for (const tag of this.consumers.keys()) this.cancel(tag);
    for (const tag of this.unsettled.keys()) this.settle(tag, false, 'requeue');
  }

  private consumeQueue(request: ConsumeRequest, tag: string): () => void {
    const { host } = this;
    const queue = host.queue(request.queue, this.connection);
    const limit = request.noAck || this.prefetch === 0 ? Infinity : this.prefetch;
    if (queue.rules.type === 'stream' && limit === Infinity)
      throw preconditionFailed(`consumer prefetch count is not set for stream queue '${queue.name}'`);
    const table = host.context.readArguments(
      request.arguments,
      ['x-priority', Header.streamOffset],
      'a consumer',
    );
    if (queue.rules.type !== 'stream' && table[Header.streamOffset] !== undefined)
      throw preconditionFailed(`invalid arg '${Header.streamOffset}' for queue '${queue.name}'`);
    if (queue.rules.type === 'stream' && table['x-priority'] !== undefined)
      throw preconditionFailed(`invalid arg 'x-priority' for queue '${queue.name}' of queue type stream`);
    let held = 0;
    return host.consume(queue, {
      priority: Number(table['x-priority'] ?? 0),
      isExclusive: request.exclusive ?? false,
      offset: table[Header.streamOffset],
      hasRoom: () => held < limit,
      take: (lease) => {
        held++;
        const settle: Lease['settle'] = (how) => {
          held--;
          lease.settle(how);
        };
        const message = this.toDelivery(lease, request.noAck ? undefined : settle);
        if (request.noAck) settle('ack');
        else this.delivering(queue, message);
        this.tell(() => request.delivered(message));
      },
      cancelled: () => {
        this.consumers.delete(tag);
        this.tell(() => request.cancelled());
      },
    });
  }

  private consumeReplies(request: ConsumeRequest): () => void {
    if (!request.noAck) throw preconditionFailed('reply consumer cannot acknowledge');
    if (this.replyAddress) throw preconditionFailed('reply consumer already set');
    const address = (this.replyAddress = `${DIRECT_REPLY_TO}.${this.host.context.clock.newId()}`);
    this.host.replyAddresses.set(address, (message) => {
      const reply = this.toDelivery({ message, redelivered: false, settle: ignore }, undefined);
      this.tell(() => request.delivered(reply));
    });
    return () => {
      this.host.replyAddresses.delete(address);
      this.replyAddress = undefined;
    };
  }

  private toDelivery({ message, redelivered }: Lease, settle: Lease['settle'] | undefined): IncomingMessage {
    const deliveryTag = ++this.lastTag;
    if (settle) this.unsettled.set(deliveryTag, settle);
    return { ...transmit(message), deliveryTag, redelivered };
  }
}
