import type {
  BindingSpec,
  Channel,
  ChannelEvents,
  ChannelMode,
  ConsumeRequest,
  ExchangeSpec,
  QueueSpec,
  QueueStatus,
} from '../../../lib/broker/port.js';
import type { IncomingMessage, OutgoingMessage } from '../../../lib/messages/message.js';
import type { Timer } from '../../../lib/primitives/clock.js';
import { ignore, RabbitError } from '../../../lib/primitives/errors.js';
import { MemoryChannel } from '../../../lib/testing/memory/memory-channel.js';
import { transmit } from '../../../lib/testing/memory/wire.js';
import type { ClientConnection } from './client-connection.js';
import { connectionLost, type Link } from './link.js';

export const MAX_CLOSE_MS = 2000;

interface Question {
  readonly operation: (remote: MemoryChannel) => unknown;
  readonly resolve: (answer: any) => void;
  readonly reject: (error: RabbitError) => void;
  readonly deadline: Timer;
}

/** The client's end of a channel. It keeps the deadlines and the order of events of the amqplib adapter. */
export class ClientChannel implements Channel {
  /** As after an election, the broker confirms nothing more on this channel. */
  losesConfirms: boolean = false;
  /** Whether it has got a delivery that needs an ack. */
  hasConsumed: boolean = false;
  readonly link: Link;
  private state: 'opening' | 'open' | 'closing' | 'closed' = 'opening';
  private failure: RabbitError | undefined;
  /** The broker's end. Only a frame that has arrived there may use it. */
  private remote!: MemoryChannel;
  /** AMQP allows one unanswered question on a channel, so the others wait here. */
  private readonly questions: Question[] = [];
  private readonly ended: Promise<void>;
  private markEnded: () => void = ignore;

  constructor(
    private readonly connection: ClientConnection,
    readonly mode: ChannelMode,
    private readonly events: ChannelEvents,
  ) {
    this.link = connection.link;
    this.ended = new Promise((resolve) => (this.markEnded = resolve));
    this.link.clientChannels.add(this);
  }

  get isOpen(): boolean {
    return this.state === 'open';
  }

  async open(): Promise<void> {
    const { link, events } = this;
    const remoteEvents: ChannelEvents = {
      closed: (error) => {
        if (error.message.includes('unknown delivery tag')) throw new Error(`${link.name}: ${error.message}`);
        link.down.send(() => this.end(error));
      },
      returned: (message) => this.tell(() => events.returned?.(message)),
      confirmed: (...confirm) => this.losesConfirms || this.tell(() => events.confirmed?.(...confirm)),
    };
    await this.ask('open a channel', () => {
      this.remote = new MemoryChannel(link.network.host, link, this.mode, remoteEvents);
      for (const watcher of link.network.channelWatchers) watcher(this);
    });
    if (this.state === 'opening') this.state = 'open';
  }

  declareQueue(queue: QueueSpec): Promise<QueueStatus> {
    return this.ask(`declare queue "${queue.name}"`, (remote) => remote.declareQueue(queue));
  }

  checkQueue(name: string): Promise<QueueStatus> {
    return this.ask(`check queue "${name}"`, (remote) => remote.checkQueue(name));
  }

  renewQueue(name: string): Promise<void> {
    const { host } = this.link.network;
    return this.ask(`renew queue "${name}"`, (remote) =>
      remote.checkQueue(name).then(() => host.renew(name)),
    );
  }

  deleteQueue(name: string, conditions: { ifUnused?: boolean; ifEmpty?: boolean }): Promise<number> {
    return this.ask(`delete queue "${name}"`, (remote) => remote.deleteQueue(name, conditions));
  }

  purgeQueue(name: string): Promise<number> {
    return this.ask(`purge queue "${name}"`, (remote) => remote.purgeQueue(name));
  }

  declareExchange(exchange: ExchangeSpec): Promise<void> {
    return this.ask(`declare exchange "${exchange.name}"`, (remote) => remote.declareExchange(exchange));
  }

  checkExchange(name: string): Promise<void> {
    return this.ask(`check exchange "${name}"`, (remote) => remote.checkExchange(name));
  }

  deleteExchange(name: string, conditions: { ifUnused?: boolean }): Promise<void> {
    return this.ask(`delete exchange "${name}"`, (remote) => remote.deleteExchange(name, conditions));
  }

  bind(binding: BindingSpec): Promise<void> {
    return this.ask(`bind "${binding.destination}"`, (remote) => remote.bind(binding));
  }

  unbind(binding: BindingSpec): Promise<void> {
    return this.ask(`unbind "${binding.destination}"`, (remote) => remote.unbind(binding));
  }

  prefetch(count: number): Promise<void> {
    return this.ask('set the prefetch', (remote) => remote.prefetch(count));
  }

  consume(request: ConsumeRequest): Promise<string> {
    const relayed: ConsumeRequest = {
      ...request,
      delivered: (message) => {
        this.hasConsumed ||= !request.noAck;
        this.tell(() => request.delivered(message));
      },
      cancelled: () => this.tell(() => request.cancelled()),
    };
    return this.ask(`consume from "${request.queue}"`, (remote) => remote.consume(relayed));
  }

  cancel(consumerTag: string): Promise<void> {
    return this.ask('cancel a consumer', (remote) => remote.cancel(consumerTag));
  }

  get(queue: string): Promise<IncomingMessage | undefined> {
    return this.ask(`get from "${queue}"`, (remote) => remote.get(queue));
  }

  ack(deliveryTag: number, multiple: boolean): void {
    if (this.isOpen) this.link.up.send(() => this.remote.ack(deliveryTag, multiple));
  }

  reject(deliveryTag: number, requeue: boolean): void {
    if (this.isOpen) this.link.up.send(() => this.remote.reject(deliveryTag, requeue));
  }

  publish(given: OutgoingMessage): void {
    if (!this.isOpen) throw this.cause();
    const message = { ...transmit(given), mandatory: given.mandatory };
    this.link.up.send(() => {
      if (!this.link.admitsPublish()) return false;
      if (this.remote.isOpen) this.remote.publish(message);
      return true;
    });
  }

  beginTransaction(): Promise<void> {
    return this.ask('begin a transaction', (remote) => remote.beginTransaction());
  }

  commit(): Promise<void> {
    return this.ask('commit the transaction', (remote) => remote.commit());
  }

  native(): never {
    throw this.link.network.host.context.unmodelled("amqplib's own channel");
  }

  async close(): Promise<void> {
    const { link } = this;
    if (this.state === 'open' || this.state === 'opening') {
      this.state = 'closing';
      const answer = (): void => link.down.send(() => this.end(this.cause()));
      link.up.send(() => void this.remote.close().then(answer));
    }
    if (!this.connection.isBlocked)
      await link.instance.clock.within(this.ended, Math.min(link.request.timeoutMs, MAX_CLOSE_MS), ignore);
  }

  endAtBroker(error: RabbitError): void {
    this.remote.end(error);
  }

  /** The client has learnt that the channel is gone. */
  end(error: RabbitError): void {
    const wasOpen = this.isOpen;
    const failure = (this.failure ??= error);
    this.state = 'closed';
    this.link.clientChannels.delete(this);
    this.markEnded();
    if (wasOpen) queueMicrotask(() => this.events.closed?.(failure));
    for (const { deadline, reject } of this.questions.splice(0)) {
      deadline.cancel();
      reject(failure);
    }
  }

  private tell(event: () => void): void {
    this.link.down.send(() => (this.isOpen ? event() : undefined));
  }

  private ask<T>(what: string, operation: (remote: MemoryChannel) => T | Promise<T>): Promise<T> {
    if (this.state === 'closing' || this.state === 'closed') return Promise.reject(this.cause());
    const { instance, request } = this.link;
    return new Promise((resolve, reject) => {
      const deadline = instance.clock.after(request.timeoutMs, () => {
        const error = new RabbitError('TIMEOUT', `The broker did not ${what} within ${request.timeoutMs} ms`);
        const wasOpen = this.isOpen;
        if (wasOpen) this.failure = error;
        if (wasOpen || this.state === 'opening') void this.close();
        if (wasOpen) this.events.closed?.(error);
        reject(error);
      });
      if (this.questions.push({ operation, resolve, reject, deadline }) === 1) this.askNext();
    });
  }

  private askNext(): void {
    const { link, questions } = this;
    const [question] = questions;
    if (!question) return;
    const answered = (answer: unknown): void => {
      if (this.state === 'closing' || this.state === 'closed') return;
      questions.shift();
      question.deadline.cancel();
      question.resolve(answer);
      this.askNext();
    };
    // A refusal closes the channel, and that rejects the question.
    link.up.send(() => {
      Promise.resolve(question.operation(this.remote)).then(
        (answer) => link.down.send(() => answered(answer)),
        ignore,
      );
    });
  }

  private cause(): RabbitError {
    return this.failure ?? this.connection.failure ?? connectionLost('Channel closed');
  }
}
