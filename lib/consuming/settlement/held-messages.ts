import type { Channel } from '../../broker/port.js';
import type { QueueDeclaration } from '../../broker/topology/declaration.js';
import { waitTargetOf } from '../../broker/topology/side-queues.js';
import type { IncomingMessage } from '../../messages/message.js';
import { hasCode, ignore, type RabbitError } from '../../primitives/errors.js';
import { awaitSettles, UNBUFFERED_SETTLES } from '../channel/acks.js';
import type { ConsumingDeps } from './consuming-deps.js';
import { republishable } from './copy.js';

interface Held {
  readonly message: IncomingMessage;
  readonly dueAt: number;
}

const MAX_MESSAGES = 20_000;
const MAX_BYTES = 64 * 1024 * 1024;
const MAX_BURST = 128;
/** A prefetch counts no bytes, so the credit grows by one small consumer at a time, while there is room. */
const PREFETCH = 250;

/** Messages that were taken from a wait queue, unacked, in the order in which they fall due. */
export class HeldMessages {
  private readonly held: Held[] = [];
  private bytes: number = 0;
  private acks: number = 0;
  private credit: number = 0;
  private consuming: Promise<void> = Promise.resolve();
  /** The size of a burst starts at one and doubles, so that a full queue has few to refuse. */
  private burst: number = 1;

  constructor(
    readonly channel: Channel,
    private readonly wait: QueueDeclaration,
    private readonly deps: ConsumingDeps,
  ) {}

  /** `Infinity` when none is held. */
  get nextDueAt(): number {
    return this.held[0]?.dueAt ?? Infinity;
  }

  get hasRoom(): boolean {
    return this.held.length < MAX_MESSAGES && this.bytes < MAX_BYTES;
  }

  get isConsuming(): boolean {
    return this.credit > 0;
  }

  /** Takes the queue's messages as they come, far faster than `basic.get` can. A failure closes the channel. */
  consume(dueAtOf: (message: IncomingMessage) => number): void {
    if (this.credit - this.held.length > PREFETCH / 2 || !this.hasRoom) return;
    this.credit += PREFETCH;
    const end = (): void => void this.channel.close().catch(ignore);
    const delivered = (message: IncomingMessage): void => {
      this.add(message, dueAtOf(message));
      this.consume(dueAtOf);
    };
    this.consuming = this.consuming
      .then(() => this.channel.prefetch(PREFETCH))
      .then(() => this.channel.consume({ queue: this.wait.spec.name, delivered, cancelled: end }))
      .then(ignore, end);
  }

  add(message: IncomingMessage, dueAt: number): void {
    const before = this.held.findLastIndex((other) => other.dueAt <= dueAt);
    this.held.splice(before + 1, 0, { message, dueAt });
    this.bytes += message.body.length;
  }

  /** Sends some that are due to the work queue, and acks each at its confirm. Resolves with whether any was refused. */
  async sendDue(): Promise<boolean> {
    const now = this.deps.clock.now();
    const notDue = this.held.slice(0, this.burst).findIndex(({ dueAt }) => dueAt > now);
    const due = this.held.splice(0, notDue < 0 ? this.burst : notDue);
    const errors = await Promise.all(due.map(({ message }) => this.send(message)));
    const failure = errors.find((error) => error && !hasCode(error, 'NACKED'));
    if (failure) throw failure;
    const refused = due.filter((_, index) => errors[index]);
    this.held.unshift(...refused);
    this.burst = refused.length > 0 ? 1 : Math.min(2 * this.burst, MAX_BURST);
    return refused.length > 0;
  }

  /** Gives the rest back to the broker. The messages keep their places and their times in the wait queue. */
  async release(): Promise<void> {
    if (this.acks > UNBUFFERED_SETTLES) await awaitSettles(this.channel, this.wait.spec.name).catch(ignore);
    await this.channel.close();
  }

  private send(held: IncomingMessage): Promise<RabbitError | undefined> {
    const table = this.wait.spec.arguments;
    const message = {
      exchange: String(table['x-dead-letter-exchange']),
      routingKey: waitTargetOf(this.wait),
      body: held.body,
      properties: republishable(held.properties),
      mandatory: true,
    };
    return new Promise((resolve) => {
      const done = (error?: RabbitError): void => {
        if (!error) this.ack(held);
        resolve(error);
      };
      this.deps.copies.submit({ message, needs: [], timeoutMs: this.deps.publishTimeoutMs, done });
    });
  }

  private ack({ deliveryTag, body }: IncomingMessage): void {
    this.channel.ack(deliveryTag, false);
    this.bytes -= body.length;
    this.acks++;
  }
}
