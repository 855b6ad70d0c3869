import type { Connection } from '../../connection/connection.js';
import { RabbitError } from '../../message/errors.js';
import type { IncomingMessage } from '../../message/message.js';
import { WaitGroup } from '../../async/wait-group.js';
import { ignore, within } from '../../async/waiting.js';
import type { Channel } from '../../transport/port.js';
import { AckLedger } from './ack-ledger.js';
import { Delivery } from './delivery.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { awaitSettles, UNBUFFERED_SETTLES } from './settle-barrier.js';

const BARRIER_MS = 2000;

export interface ConsumerChannelEvents {
  /** The channel ended without being asked to. */
  lost?(error: RabbitError): void;
  acked?(delivery: Delivery): void;
  /** It goes back to the broker unhandled, for a reason that is no fault of its own. */
  returned(delivery: Delivery): void;
}

/** One consuming channel and its deliveries. They are settled on it or not at all. */
export class ConsumerChannel {
  /** Deliveries that are not done. */
  readonly active = new WaitGroup();
  private readonly endingController = new AbortController();
  private readonly goneController = new AbortController();
  /** Nothing new starts: the session is draining or gone. */
  readonly ending: AbortSignal = this.endingController.signal;
  readonly gone: AbortSignal = this.goneController.signal;
  /** `ending.aborted`, without the cost of that getter. */
  isEnding: boolean = false;
  private channel: Channel | undefined;
  private queue: string = '';
  /** Acks and rejects that were written, and when the last was. */
  private settles: number = 0;
  private settledAt: number = 0;
  private closing: Promise<void> | undefined;
  private readonly ledger: AckLedger<Delivery>;

  constructor(
    private readonly plan: QueuePlan,
    private readonly events: ConsumerChannelEvents,
  ) {
    this.ledger = new AckLedger(
      {
        ack: (tag, multiple) => this.settling()?.ack(tag, multiple),
        reject: (tag, requeue) => this.settling()?.reject(tag, requeue),
      },
      plan.prefetch,
    );
  }

  async open(connection: Connection): Promise<Channel> {
    const closed = (error: RabbitError): void => {
      if (this.end(error)) this.events.lost?.(error);
    };
    const channel = await connection.openChannel('plain', { closed });
    this.channel = channel;
    if (this.gone.aborted) await channel.close();
    return channel;
  }

  /** `undefined` when the session is gone, and the message with it. */
  receive(message: IncomingMessage, queue: string): Delivery | undefined {
    if (this.isEnding && this.gone.aborted) return undefined;
    const delivery = new Delivery(message, this, queue, this.plan.origin.via);
    this.queue = queue;
    this.ledger.track(message.deliveryTag, delivery);
    this.active.add();
    return delivery;
  }

  ack(delivery: Delivery): void {
    if (!this.finish(delivery)) return;
    this.ledger.ack(delivery.message.deliveryTag);
    this.events.acked?.(delivery);
  }

  reject(delivery: Delivery, requeue: boolean): void {
    if (!this.finish(delivery)) return;
    if (requeue) this.events.returned(delivery);
    this.ledger.reject(delivery.message.deliveryTag, requeue);
  }

  /** Hands a delivery back: at once, or where order matters, together with the rest when the channel closes. */
  release(delivery: Delivery): void {
    if (!this.plan.keepsOrder) this.reject(delivery, true);
    else if (this.finish(delivery)) this.events.returned(delivery);
  }

  held(): Delivery[] {
    return this.ledger.items().filter(({ state }) => state === 'held');
  }

  stopStarting(): void {
    this.isEnding = true;
    this.endingController.abort();
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    const { channel, plan } = this;
    this.ledger.flush();
    this.end(new RabbitError('CLOSED', 'The consumer was stopped'));
    const isBusy = this.settles >= UNBUFFERED_SETTLES && Date.now() - this.settledAt < BARRIER_MS;
    if (channel && isBusy && plan.mayBeQuorum) {
      await within(awaitSettles(channel, this.queue).catch(ignore), BARRIER_MS, ignore);
    }
    await channel?.close();
  }

  private settling(): Channel | undefined {
    this.settles++;
    this.settledAt = Date.now();
    return this.channel;
  }

  private finish(delivery: Delivery): boolean {
    if (delivery.state === 'done') return false;
    delivery.state = 'done';
    delivery.decided();
    this.active.remove();
    return true;
  }

  private end(reason: RabbitError): boolean {
    if (this.gone.aborted) return false;
    const lost = this.ledger.items().filter((delivery) => this.finish(delivery));
    this.ledger.clear();
    this.stopStarting();
    this.goneController.abort();
    for (const delivery of lost) {
      this.events.returned(delivery);
      delivery.runner?.interrupt(reason);
    }
    return true;
  }
}
