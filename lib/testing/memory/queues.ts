import { Header, type WireMessage } from '../../messages/message.js';
import type { BrokerContext } from './broker-context.js';
import type { QueueRules } from './queue-rules.js';
import { withHeaders } from './wire.js';

/** A message that a channel holds. It is settled once. */
export interface Lease {
  readonly message: WireMessage;
  readonly redelivered: boolean;
  settle(how: 'ack' | 'requeue' | 'reject'): void;
}

/** A consumer, as its queue sees it. */
export interface QueueConsumer {
  readonly priority: number;
  readonly isExclusive: boolean;
  /** The `x-stream-offset` that the consumer asked for. */
  readonly offset: unknown;
  hasRoom(): boolean;
  take(lease: Lease): void;
  /** The consumer's queue was deleted. */
  cancelled(): void;
}

export interface Queue {
  readonly name: string;
  readonly rules: QueueRules;
  readonly consumers: readonly QueueConsumer[];
  /** What a declaration reports. */
  readonly consumerCount: number;
  /** The messages that no channel holds, in the order in which they would be delivered. */
  readonly ready: readonly { readonly message: WireMessage }[];
  /** `false` is a nack. */
  enqueue(message: WireMessage): boolean;
  /** Calls `offer` once, when a message that the queue has refused would fit. */
  whenRoom?(offer: () => void): void;
  attach(consumer: QueueConsumer): void;
  detach(consumer: QueueConsumer): void;
  get(): Lease | undefined;
  purge(): number;
  /** Drops all messages and consumers, and ignores what comes back later. */
  destroy(): void;
}

export type DeathReason = 'rejected' | 'expired' | 'maxlen' | 'delivery_limit';

/** A dead letter remembers, unseen by clients, how often it was rejected from a quorum queue. */
type StoredMessage = WireMessage & { readonly rejections?: number };

/** A quorum queue that has refused publishes takes them again at this share of its limit. */
const SOFT_LIMIT = 0.8;

interface Entry {
  readonly message: StoredMessage;
  /** The entry's place among those of its priority. */
  serial: number;
  readonly priority: number;
  readonly expiresAt: number;
  returns: number;
}

/** A classic or a quorum queue. */
export class WorkQueue implements Queue {
  readonly ready: Entry[] = [];
  readonly consumers: QueueConsumer[] = [];
  private readonly refused: (() => void)[] = [];
  /** For each message that is out, the consumer or the get that has it. */
  private readonly holders = new Map<Entry, object>();
  private serial: number = 0;
  /** Counts a quorum queue's returns, from far below every other serial. */
  private returnSerial: number = Number.MIN_SAFE_INTEGER;
  private isOverLimit: boolean = false;
  private isDestroyed: boolean = false;
  private isPumpDue: boolean = false;
  private expiry: { readonly entry: Entry; readonly cancel: () => void } | undefined;

  constructor(
    readonly name: string,
    readonly rules: QueueRules,
    private readonly context: BrokerContext,
    private readonly deadLetter: (message: WireMessage, reason: DeathReason) => void,
  ) {}

  /**
   * A quorum queue also counts each get and each cancelled consumer until its messages are settled. It does not count
   * those that wait behind a single active consumer.
   */
  get consumerCount(): number {
    const { consumers, rules } = this;
    if (rules.type === 'classic') return consumers.length;
    return new Set([...(rules.isSingleActive ? consumers.slice(0, 1) : consumers), ...this.holders.values()])
      .size;
  }

  /** A quorum queue learns that it is full from the first message too many. */
  private get refusesPublishes(): boolean {
    const { ready, rules } = this;
    return (
      rules.rejectsWhenFull && (rules.type === 'quorum' ? this.isOverLimit : ready.length >= rules.maxLength)
    );
  }

  enqueue(message: WireMessage): boolean {
    const { ready, rules } = this;
    const { priority = 0, expiration = Infinity } = message.properties;
    const entry = {
      message,
      serial: ++this.serial,
      priority: Math.min(priority, rules.maxPriority),
      expiresAt: this.context.time.now + Math.min(rules.ttlMs ?? Infinity, Number(expiration)),
      returns: 0,
    };
    // A free consumer gets even a message that may not wait at all.
    const consumer = ready.length === 0 ? this.nextConsumer() : undefined;
    if (consumer) consumer.take(this.lease(entry, consumer));
    else if (this.refusesPublishes) return false;
    else this.insert(entry);
    this.applyLimit();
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
    this.applyLimit();
    this.pumpSoon();
    return entry && this.lease(entry, {});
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

  private lease(entry: Entry, holder: object): Lease {
    const { message } = entry;
    const { rejections = 0 } = message;
    const isQuorum = this.rules.type === 'quorum';
    const count = isQuorum ? entry.returns || rejections : 0;
    this.holders.set(entry, holder);
    return {
      message: count > 0 ? withHeaders(message, { [Header.deliveryCount]: count }) : message,
      redelivered: entry.returns > 0 || count > 0,
      settle: (how) => {
        this.holders.delete(entry);
        if (this.isDestroyed) return;
        if (how === 'requeue') this.takeBack(entry);
        else if (how === 'reject') {
          const rejected: StoredMessage = { ...message, rejections: rejections + Number(isQuorum) };
          this.deadLetter(rejected, 'rejected');
        }
        this.pumpSoon();
      },
    };
  }

  /** In a classic queue a message takes its old place. A quorum queue puts returns first, in the order of their return. */
  private takeBack(entry: Entry): void {
    if (++entry.returns > this.rules.deliveryLimit) return this.deadLetter(entry.message, 'delivery_limit');
    if (this.rules.type === 'quorum') entry.serial = ++this.returnSerial;
    this.insert(entry);
  }

  private applyLimit(): void {
    const { ready, rules } = this;
    while (ready.length > rules.maxLength && !rules.rejectsWhenFull) this.dropHead('maxlen');
    this.isOverLimit = ready.length > rules.maxLength * (this.isOverLimit ? SOFT_LIMIT : 1);
  }

  private insert(entry: Entry): void {
    const isBefore = ({ priority, serial }: Entry): boolean =>
      priority === entry.priority ? serial < entry.serial : priority > entry.priority;
    this.ready.splice(this.ready.findLastIndex(isBefore) + 1, 0, entry);
    this.pumpSoon();
  }

  /** In turn, among those of the highest priority that have room. */
  private nextConsumer(): QueueConsumer | undefined {
    const { consumers } = this;
    if (this.rules.isSingleActive) return this.activeConsumer();
    const [next] = consumers.filter((consumer) => consumer.hasRoom()).sort((a, b) => b.priority - a.priority);
    if (next) consumers.push(...consumers.splice(consumers.indexOf(next), 1));
    return next;
  }

  /** On a quorum queue a higher priority takes over, once the active consumer has settled all that it holds. */
  private activeConsumer(): QueueConsumer | undefined {
    const { consumers } = this;
    const [active] = consumers;
    if (
      this.rules.type === 'quorum' &&
      active &&
      consumers.some(({ priority }) => priority > active.priority)
    ) {
      if ([...this.holders.values()].includes(active)) return undefined;
      consumers.sort((a, b) => b.priority - a.priority);
    }
    return consumers[0]?.hasRoom() ? consumers[0] : undefined;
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
      consumer.take(this.lease(this.ready.shift() as Entry, consumer));
    }
    this.applyLimit();
    this.watchHead();
    const hasRoom = this.refused.length > 0 && (this.ready.length === 0 || !this.refusesPublishes);
    if (hasRoom) for (const offer of this.refused.splice(0)) offer();
  }

  /** Messages expire only at the head. */
  private dropExpired(): void {
    const { now } = this.context.time;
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
    const cancel = this.context.time.at(entry.expiresAt, () => this.pump(), delayEnd);
    this.expiry = { entry, cancel };
  }

  /** A queue that dead-letters and has no consumer is there to delay its messages. */
  private delayEnd(head: Entry): number | undefined {
    if (!this.rules.deadLetter || this.consumers.length > 0) return undefined;
    const last = this.ready.findLast(({ expiresAt }) => expiresAt < Infinity) ?? head;
    return Math.max(head.expiresAt, last.expiresAt);
  }
}
