import { Header } from '../../messages/header-names.js';
import type { WireMessage } from '../../messages/message.js';
import type { DeathReason } from './dead-letter.js';
import type { QueueRules } from './queue-rules.js';
import type { Lease, Queue, QueueConsumer } from './queue.js';
import type { BrokerContext } from './broker-context.js';
import { withHeaders } from './transmission.js';

interface Entry {
  readonly message: WireMessage;
  readonly serial: number;
  readonly priority: number;
  readonly expiresAt: number;
  returns: number;
}

/** A classic or a quorum queue. */
export class WorkQueue implements Queue {
  readonly ready: Entry[] = [];
  readonly consumers: QueueConsumer[] = [];
  private readonly refused: (() => void)[] = [];
  private serial: number = 0;
  private isDestroyed: boolean = false;
  private isPumpDue: boolean = false;
  private expiry: { readonly entry: Entry; readonly cancel: () => void } | undefined;

  constructor(
    readonly name: string,
    readonly rules: QueueRules,
    private readonly context: BrokerContext,
    private readonly deadLetter: (message: WireMessage, reason: DeathReason) => void,
  ) {}

  enqueue(message: WireMessage): boolean {
    const { ready, rules } = this;
    const { priority = 0, expiration = Infinity } = message.properties;
    const entry = {
      message,
      serial: ++this.serial,
      priority: Math.min(priority, rules.maxPriority),
      expiresAt: this.context.virtualClock.now + Math.min(rules.ttlMs ?? Infinity, Number(expiration)),
      returns: 0,
    };
    // A free consumer gets even a message that may not wait at all.
    const consumer = ready.length === 0 ? this.nextConsumer() : undefined;
    if (consumer) consumer.take(this.lease(entry));
    else if (ready.length >= rules.maxLength && rules.rejectsWhenFull) return false;
    else this.insert(entry);
    while (ready.length > rules.maxLength && !rules.rejectsWhenFull) this.dropHead('maxlen');
    return true;
  }

  whenRoom(offer: () => void): void {
    this.refused.push(offer);
  }

  attach(consumer: QueueConsumer): void {
    this.consumers.push(consumer);
    this.pumpSoon();
  }

  detach(consumer: QueueConsumer): void {
    this.consumers.splice(this.consumers.indexOf(consumer), 1);
    this.pumpSoon();
  }

  get(): Lease | undefined {
    this.dropExpired();
    const entry = this.ready.shift();
    this.pumpSoon();
    return entry && this.lease(entry);
  }

  purge(): number {
    this.pumpSoon();
    return this.ready.splice(0).length;
  }

  destroy(): void {
    this.isDestroyed = true;
    this.purge();
    for (const consumer of this.consumers.splice(0)) consumer.cancelled();
  }

  private lease(entry: Entry): Lease {
    const { message, returns } = entry;
    const isCounted = this.rules.type === 'quorum' && returns > 0;
    return {
      message: isCounted ? withHeaders(message, { [Header.deliveryCount]: returns }) : message,
      redelivered: returns > 0,
      settle: (how) => {
        if (this.isDestroyed) return;
        if (how === 'reject') this.deadLetter(message, 'rejected');
        else if (how === 'requeue' && ++entry.returns > this.rules.deliveryLimit)
          this.deadLetter(message, 'delivery_limit');
        else if (how === 'requeue') this.insert(entry);
        this.pumpSoon();
      },
    };
  }

  /** A message that comes back takes its old place. */
  private insert(entry: Entry): void {
    const isBefore = ({ priority, serial }: Entry): boolean =>
      priority === entry.priority ? serial < entry.serial : priority > entry.priority;
    this.ready.splice(this.ready.findLastIndex(isBefore) + 1, 0, entry);
    this.pumpSoon();
  }

  /** In turn, among those of the highest priority that have room. */
  private nextConsumer(): QueueConsumer | undefined {
    const { consumers } = this;
    if (this.rules.isSingleActive) return consumers[0]?.hasRoom() ? consumers[0] : undefined;
    const [next] = consumers.filter((consumer) => consumer.hasRoom()).sort((a, b) => b.priority - a.priority);
    if (next) consumers.push(...consumers.splice(consumers.indexOf(next), 1));
    return next;
  }

  /** Not at once, so that all that a closing channel held is back in order first. */
  private pumpSoon(): void {
    if (this.isPumpDue) return;
    this.isPumpDue = true;
    this.context.taskQueue.post(() => {
      this.isPumpDue = false;
      this.pump();
    });
  }

  private pump(): void {
    for (this.dropExpired(); this.ready.length > 0; this.dropExpired()) {
      const consumer = this.nextConsumer();
      if (!consumer) break;
      consumer.take(this.lease(this.ready.shift() as Entry));
    }
    this.watchHead();
    const hasRoom = this.refused.length > 0 && this.ready.length < Math.max(this.rules.maxLength, 1);
    if (hasRoom) for (const offer of this.refused.splice(0)) offer();
  }

  /** Messages expire only at the head. */
  private dropExpired(): void {
    const { now } = this.context.virtualClock;
    while (this.ready[0] && this.ready[0].expiresAt <= now) this.dropHead('expired');
  }

  private dropHead(reason: DeathReason): void {
    this.deadLetter((this.ready.shift() as Entry).message, reason);
  }

  private watchHead(): void {
    const [entry] = this.ready;
    if (entry === this.expiry?.entry) return;
    this.expiry?.cancel();
    this.expiry = undefined;
    if (!entry || entry.expiresAt === Infinity) return;
    const delayEnd = (): number | undefined => this.delayEnd(entry);
    const cancel = this.context.virtualClock.at(entry.expiresAt, () => this.pump(), delayEnd);
    this.expiry = { entry, cancel };
  }

  /** A queue that dead-letters and has no consumer is there to delay its messages. */
  private delayEnd(head: Entry): number | undefined {
    if (!this.rules.deadLetter || this.consumers.length > 0) return undefined;
    const last = this.ready.findLast(({ expiresAt }) => expiresAt < Infinity) ?? head;
    return Math.max(head.expiresAt, last.expiresAt);
  }
}
