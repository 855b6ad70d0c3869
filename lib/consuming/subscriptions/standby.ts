import { type Channel, isBrokerReply } from '../../broker/port.js';
import { standbyQueue } from '../../broker/topology/side-queues.js';
import type { Timer } from '../../primitives/clock.js';
import { isTransient } from '../../primitives/errors.js';
import { showPresence } from '../channel/consumer-channel.js';
import type { ConsumingDeps } from '../settlement/consuming-deps.js';

export const LOOK_MS = 1000;
const FIRST_LOOK_MS = 50;
/**
 * An instance that vanished without a word may only have lost its connection, while its handlers still run. It gets
 * this long to come back, or for those calls to end.
 */
const GRACE_MS = 2000;

interface StandbyEvents {
  /** How many consumers the work queue has. */
  countConsumers(): Promise<number>;
  /** Whether this instance need not leave the queue to one that has just vanished. */
  comesFirst(): boolean;
  /** The work queue has no consumer. The standby has ended. */
  vacant(): void;
}

/**
 * One wait for an ordered queue to lose its consumer. It polls the queue's consumer count, which also shows instances
 * that know no lock. It consumes from the standby queue, so that it can be counted, and so that an instance that stops
 * cleanly can wake it by deleting that queue.
 */
export class Standby {
  private isOver: boolean = false;
  private timer: Timer | undefined;
  private looks: number = 0;
  private vacantSince: number | undefined;
  private presence: Promise<Channel | undefined> | undefined;

  constructor(
    private readonly queue: string,
    private readonly deps: ConsumingDeps,
    private readonly events: StandbyEvents,
  ) {}

  start(): void {
    this.join();
    this.lookLater();
  }

  stop(): void {
    this.isOver = true;
    this.timer?.cancel();
    void this.presence?.then((channel) => channel?.close());
  }

  /** Resolves with whether that ended the standby. Never rejects. */
  async look(skipsGrace: boolean): Promise<boolean> {
    const { connection } = this.deps;
    // Attaching deals with a queue that is missing, and reports a refusal.
    const count = await this.events
      .countConsumers()
      .catch((error: unknown) => (isTransient(error) ? NaN : 0));
    if (this.isOver) return false;
    const now = this.deps.clock.elapsed();
    this.vacantSince = count === 0 ? (this.vacantSince ?? now) : undefined;
    if (count === 0 && (skipsGrace || this.events.comesFirst() || now - this.vacantSince! >= GRACE_MS)) {
      this.stop();
      this.events.vacant();
      return true;
    }
    if (connection.raw) this.join();
    if (connection.closedBecause === undefined) this.lookLater();
    return false;
  }

  /** The first looks come quickly, since the consumer that was seen may be one that is just ending. */
  private lookLater(): void {
    const { clock } = this.deps;
    const delayMs = Math.min(FIRST_LOOK_MS * 2 ** this.looks++, LOOK_MS) * (1 - clock.random() / 4);
    this.timer?.cancel();
    this.timer = clock.after(delayMs, () => void this.look(false)).unref();
  }

  /** Polling works without the standby queue, so an account that may not use it does not ask again. */
  private join(): void {
    if (this.presence) return;
    let isIn = false;
    const forgetPresence = (): void => {
      if (this.presence === presence) this.presence = undefined;
    };
    const woken = (channel: Channel): void => {
      forgetPresence();
      void channel.close();
      void this.look(true);
    };
    const enter = async (): Promise<Channel> => {
      const events = { closed: () => isIn && forgetPresence(), cancelled: woken };
      const channel = await showPresence(this.deps.connection, standbyQueue(this.queue), events);
      isIn = true;
      return channel;
    };
    const presence: Promise<Channel | undefined> = enter().catch((error: unknown) => {
      if (isTransient(error) || isBrokerReply(error, 'missing', 'channel-limit')) forgetPresence();
      return undefined;
    });
    this.presence = presence;
  }
}
