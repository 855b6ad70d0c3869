import type { Connection } from '../../broker/connection/connection.js';
import type { Channel, QueueSpec } from '../../broker/port.js';
import type { IncomingMessage } from '../../messages/message.js';
import { WaitGroup } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import { AckLedger, awaitSettles, UNBUFFERED_SETTLES } from './acks.js';
import { Delivery, type DeliveryChannel, type Undo } from './delivery.js';

const BARRIER_MS = 2000;
/** Ample time for a quorum queue to commit a command, after which the broker passes the buffered ones on. */
const COMMIT_MS = 500;
const REFILL_CHECK_MS = 10;

/** What a channel must know about its queue. */
export interface ChannelPlan {
  readonly prefetch: number;
  /** Unsettled messages go back all at once and last, so that the next consumer gets them in order. */
  readonly keepsOrder: boolean;
  readonly hasSingleActiveConsumer: boolean;
  /** An existing queue is used as it is, so only stated options rule that type out. */
  readonly mayBeQuorum: boolean;
  readonly origin: { readonly via: string };
}

export interface ConsumerChannelEvents {
  /** The channel ended without being asked to. `overdue` had been running for long, and were interrupted. */
  lost(error: RabbitError, overdue: readonly Delivery[]): void;
  /** The broker reported a consumer timeout after the consumer had been cancelled. */
  timedOut?(): void;
  /** The channel is about to end, for any reason. The deliveries are still held. */
  ending?(): void;
  acked?(delivery: Delivery): void;
  /** Whether so many messages are ready to run that acks may wait a moment for each other. */
  readonly hasReserve?: () => boolean;
  /** The delivery goes back to the broker unhandled. */
  returned(delivery: Delivery): void;
}

/** One consuming channel and its deliveries, which are settled on it or not at all. */
export class ConsumerChannel implements DeliveryChannel {
  /** Deliveries that are not done. */
  readonly active = new WaitGroup();
  private readonly endingController = new AbortController();
  private readonly goneController = new AbortController();
  readonly ending: AbortSignal = this.endingController.signal;
  readonly gone: AbortSignal = this.goneController.signal;
  isEnding: boolean = false;
  pendingCheck: Promise<void> | undefined;
  /** Set by `retire`, and resolves when the channel has closed. */
  retired: Promise<void> | undefined;
  /** The other queues that have fed this channel. */
  readonly sideQueues = new Set<string>();
  private channel: Channel | undefined;
  private queue: string = '';
  /** How many acks and rejects were written, and when the last one was. */
  private settles: number = 0;
  private settledAt: number = 0;
  /** How many messages the broker has sent that were neither acked nor rejected. */
  private unsettled: number = 0;
  private closing: Promise<void> | undefined;
  /** The latest request of `awaitAcks`, and the same again until it has been sent. */
  private lastAckCheck: Promise<void> = Promise.resolve();
  private nextAckCheck: Promise<void> | undefined;
  private readonly ledger: AckLedger<Delivery>;
  /** The deliveries that the broker does not know of, each with the function that is told whether it was acked. */
  private repeated: Map<Delivery, (isAcked: boolean) => void> | undefined;

  constructor(
    private readonly plan: ChannelPlan,
    readonly clock: Clock,
    private readonly events: ConsumerChannelEvents,
    readonly undo?: Undo,
  ) {
    this.ledger = new AckLedger(
      {
        ack: (tag, multiple) => this.settling()?.ack(tag, multiple),
        reject: (tag, requeue) => this.settling()?.reject(tag, requeue),
      },
      plan.prefetch,
      clock,
      events.hasReserve,
    );
  }

  async open(connection: Connection): Promise<Channel> {
    const channel = await connection.openChannel('plain', {
      closed: (error) => this.lose(error),
      lateCancel: () => this.events.timedOut?.(),
    });
    this.channel = channel;
    if (this.gone.aborted) await channel.close();
    return channel;
  }

  /** Gives `undefined` when the channel is gone, and the message with it. */
  receive(message: IncomingMessage, queue: string): Delivery | undefined {
    this.unsettled++;
    if (this.isEnding && this.gone.aborted) return undefined;
    const delivery = new Delivery(message, this, queue, this.plan.origin.via);
    this.queue = queue;
    this.ledger.track(message.deliveryTag, delivery);
    this.active.add();
    return delivery;
  }

  /** Takes a message that was acked long ago. Settling it tells `done`, and not the broker. */
  receiveAgain(message: IncomingMessage, queue: string, done: (isAcked: boolean) => void): Delivery {
    const delivery = new Delivery(message, this, queue, this.plan.origin.via);
    (this.repeated ??= new Map()).set(delivery, done);
    this.active.add();
    return delivery;
  }

  ack(delivery: Delivery): void {
    if (!this.finish(delivery, true)) return;
    this.unsettled--;
    this.ledger.ack(delivery.message.deliveryTag);
    this.events.acked?.(delivery);
  }

  reject(delivery: Delivery, requeue: boolean): void {
    if (!this.finish(delivery)) return;
    if (requeue) this.events.returned(delivery);
    this.unsettled--;
    this.ledger.reject(delivery.message.deliveryTag, requeue);
  }

  /** Requeues a delivery: at once or, where order matters, together with the rest when the channel closes. */
  release(delivery: Delivery): void {
    if (!this.plan.keepsOrder) this.reject(delivery, true);
    else if (this.finish(delivery)) this.events.returned(delivery);
  }

  held(): Delivery[] {
    return this.items().filter(({ isHeld }) => isHeld);
  }

  running(): Delivery[] {
    return this.items().filter(({ runner }) => runner);
  }

  /** For how long handlers have been running while no message was settled. */
  get busyForMs(): number {
    const now = this.clock.elapsed();
    const startedAt = this.running().reduce((first, { runner }) => Math.min(first, runner!.startedAt), now);
    return now - Math.max(startedAt, this.settledAt);
  }

  /** No attempt starts until `check` has ended. */
  suspendUntil(check: Promise<void>): void {
    this.pendingCheck = check.finally(() => (this.pendingCheck = undefined));
  }

  /** AMQP has no answer to an ack, but the broker reads a channel's commands in their order. Callers share one request. */
  awaitAcks(): Promise<void> {
    const ask = async (): Promise<void> => {
      this.nextAckCheck = undefined;
      this.ledger.flush();
      if (!this.gone.aborted) await this.channel?.checkQueue(this.queue).catch(ignore);
    };
    return (this.nextAckCheck ??= this.lastAckCheck = this.lastAckCheck.then(ask));
  }

  /** Sends the acks that are waiting, and resolves once the deliveries that the queue had ready have arrived. */
  async catchUp(queue: string): Promise<void> {
    this.ledger.flush();
    await this.channel?.checkQueue(queue);
    // The broker answers the check before it passes on the deliveries that came meanwhile.
    await this.channel?.prefetch(this.plan.prefetch);
  }

  /** The broker has taken the deliveries back, so their attempts are interrupted. */
  lose(error: RabbitError): void {
    this.ledger.flush();
    const overdue = longestRunning(this.running(), this.clock.elapsed());
    if (this.end(error)) this.events.lost(error, overdue);
  }

  stopStarting(): void {
    this.isEnding = true;
    this.endingController.abort();
  }

  /** Closes the channel once all its deliveries are done. */
  retire(): Promise<void> {
    return (this.retired ??= this.active.whenZero().then(() => this.close()));
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    const { channel, plan } = this;
    this.ledger.flush();
    this.end(new RabbitError('CLOSED', 'The consumer was stopped'));
    const isBusy = this.settles >= UNBUFFERED_SETTLES && this.clock.elapsed() - this.settledAt < BARRIER_MS;
    if (channel && isBusy && plan.mayBeQuorum) {
      // A single active consumer's queue sends a second consumer nothing.
      const mayConsume = !plan.keepsOrder || plan.hasSingleActiveConsumer;
      const barrier = mayConsume ? awaitSettles(channel, this.queue) : this.awaitRefill(channel);
      await this.clock.within(barrier.catch(ignore), BARRIER_MS, ignore);
    }
    if (channel && isBusy && this.sideQueues.size > 0)
      await this.clock.within(this.awaitSideSettles(channel).catch(ignore), BARRIER_MS, ignore);
    await channel?.close();
  }

  private async awaitSideSettles(channel: Channel): Promise<void> {
    for (const queue of this.sideQueues) await awaitSettles(channel, queue);
  }

  /**
   * Like `awaitSettles`, where order matters. A message that a second consumer is sent, or that is under way to a
   * cancelled one, would go back ahead of all that the channel holds. So this only watches: the queue has every ack once
   * it has filled the prefetch again. An empty queue cannot show that, and is given time instead.
   */
  private async awaitRefill(channel: Channel): Promise<void> {
    const { plan, queue, settledAt, clock } = this;
    const giveUpAt = clock.elapsed() + BARRIER_MS;
    while (this.unsettled < plan.prefetch && clock.elapsed() < giveUpAt) {
      const { messageCount } = await channel.checkQueue(queue);
      if (messageCount === 0 && clock.elapsed() - settledAt >= COMMIT_MS) return;
      if (this.unsettled < plan.prefetch) await clock.sleep(REFILL_CHECK_MS);
    }
  }

  private settling(): Channel | undefined {
    this.settles++;
    this.settledAt = this.clock.elapsed();
    return this.channel;
  }

  private items(): Delivery[] {
    return this.repeated ? [...this.repeated.keys(), ...this.ledger.items()] : this.ledger.items();
  }

  /** Gives whether the broker has to be told: the first time, for a delivery that it has sent. */
  private finish(delivery: Delivery, isAcked: boolean = false): boolean {
    if (!delivery.finish()) return false;
    this.active.remove();
    this.repeated?.get(delivery)?.(isAcked);
    return !this.repeated?.delete(delivery);
  }

  private end(reason: RabbitError): boolean {
    if (this.gone.aborted) return false;
    this.events.ending?.();
    const lost = this.items().filter(({ isDone }) => !isDone);
    for (const delivery of lost) this.finish(delivery);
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

/** The deliveries that have run for at least half as long as the one that has run longest. */
function longestRunning(running: readonly Delivery[], now: number): Delivery[] {
  const ageOf = ({ runner }: Delivery): number => now - (runner?.startedAt ?? now);
  const longest = running.reduce((most, delivery) => Math.max(most, ageOf(delivery)), 0);
  return running.filter((delivery) => ageOf(delivery) >= longest / 2);
}

/** Declares an empty side queue and consumes from it, so that other processes can count this one until the channel closes. */
export async function showPresence(
  connection: Connection,
  spec: QueueSpec,
  { closed, cancelled }: { closed: () => void; cancelled: (channel: Channel) => void },
): Promise<Channel> {
  const channel = await connection.openChannel('plain', { closed });
  try {
    const { name: queue } = await channel.declareQueue(spec);
    await channel.consume({ queue, noAck: true, delivered: ignore, cancelled: () => cancelled(channel) });
    return channel;
  } catch (error) {
    void channel.close();
    throw error;
  }
}
