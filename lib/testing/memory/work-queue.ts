import { Header } from '../../message/header-names.js';
import type { WireMessage } from '../../message/message.js';
import type { DeathReason } from './dead-letter.js';
import type { QueueRules } from './queue-rules.js';
import type { Lease, Queue, Taker } from './queue.js';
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
  readonly takers: Taker[] = [];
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
    const taker = ready.length === 0 ? this.nextTaker() : undefined;
    if (taker) taker.take(this.lease(entry));
    else if (ready.length >= rules.maxLength && rules.rejectsWhenFull) return false;
    else this.insert(entry);
    while (ready.length > rules.maxLength && !rules.rejectsWhenFull) this.dropHead('maxlen');
    return true;
  }

  attach(taker: Taker): void {
    this.takers.push(taker);
    this.pumpSoon();
  }

  detach(taker: Taker): void {
    this.takers.splice(this.takers.indexOf(taker), 1);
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
    for (const taker of this.takers.splice(0)) taker.cancelled();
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
  private nextTaker(): Taker | undefined {
    const { takers } = this;
    if (this.rules.isSingleActive) return takers[0]?.hasRoom() ? takers[0] : undefined;
    const [next] = takers.filter((taker) => taker.hasRoom()).sort((a, b) => b.priority - a.priority);
    if (next) takers.push(...takers.splice(takers.indexOf(next), 1));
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
      const taker = this.nextTaker();
      if (!taker) break;
      taker.take(this.lease(this.ready.shift() as Entry));
    }
    this.watchHead();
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
    const expire = (): void => {
      this.expiry = undefined;
      this.pump();
    };
    const cancel = this.context.virtualClock.at(entry.expiresAt, expire, () => this.delayEnd(entry));
    this.expiry = { entry, cancel };
  }

  /** A queue that dead-letters and has no consumer is there to delay its messages. */
  private delayEnd(head: Entry): number | undefined {
    if (!this.rules.deadLetter || this.takers.length > 0) return undefined;
    const last = this.ready.findLast(({ expiresAt }) => expiresAt < Infinity) ?? head;
    return Math.max(head.expiresAt, last.expiresAt);
  }
}
