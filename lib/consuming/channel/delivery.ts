import { createHash } from 'node:crypto';
import type { NestEnvelope } from '../../messages/codecs/nest-envelope.js';
import type { Correlation } from '../../messages/ids.js';
import {
  Header,
  type IncomingMessage,
  type MessageHeaders,
  type MessageProperties,
  type WireMessage,
} from '../../messages/message.js';
import { headerOf, ownHeaders } from '../../messages/received-properties.js';
import type { Clock } from '../../primitives/clock.js';
import { countIn, type FailureHistory, historyIn, isOwnCopy, isRetry, nameIn } from './message-history.js';

/** From this count on, returning a delivery to the broker could reach a delivery limit that a client cannot see. */
export const MAX_DELIVERY_COUNT = 10;

const UNREAD = Symbol('unread');

/** Has acked messages of one queue handled again, because their effects were lost. `at` is when each was handled. */
export type Undo = (handled: readonly { readonly message: IncomingMessage; readonly at: number }[]) => void;

/** The channel that a delivery came on, and the only one that can settle it. */
export interface DeliveryChannel {
  readonly clock: Clock;
  /** Aborts when no further attempt should start, because the channel is draining or gone. */
  readonly ending: AbortSignal;
  /** `ending.aborted`, without the cost of that getter. */
  readonly isEnding: boolean;
  readonly gone: AbortSignal;
  /** Set while it is unknown whether the broker has taken the deliveries back. No attempt starts meanwhile. */
  readonly pendingCheck: Promise<void> | undefined;
  /** Set on the channels of a subscription. An undo works after the channel has ended too. */
  readonly undo?: Undo;
  held(): Delivery[];
  ack(delivery: Delivery): void;
  /** Resolves when the broker has read the acks so far, or the channel has failed. */
  awaitAcks(): Promise<void>;
  reject(delivery: Delivery, requeue: boolean): void;
  release(delivery: Delivery): void;
}

/** The user's code that is working on a delivery. */
export interface DeliveryRunner {
  /** When the work started, by `Clock.elapsed`. */
  readonly startedAt: number;
  /** The result is no longer wanted. `outcome` is set when the delivery is acked instead of returned. */
  interrupt(reason: Error, outcome?: 'ack'): void;
  /** Fails a handler as its own timeout would. */
  timeOut?(why: string): void;
}

/**
 * One message, from its arrival until it is settled or its channel is lost. A delivery is `held` until a decision claims it,
 * `settling` while that decision is carried out, and then `done`. Only this class changes that state.
 */
export class Delivery {
  /** The exchange and the key with which the message was first published. */
  readonly exchange: string;
  readonly routingKey: string;
  /** Whether the message's `X-Original-` headers speak of this queue. */
  readonly isOwnCopy: boolean;
  /** How often a quorum queue has had the message back unsettled. */
  readonly deliveryCount: number;
  /** Whether the message arrived with the header that marks the suspect of a crash loop. */
  readonly wasMarked: boolean;
  /** Only a request can expire while it is held, so only requests are timed, by `Clock.elapsed`. */
  readonly arrivedAt: number;
  /** Only `retryInPlace` changes this count. */
  attemptsUsed: number;
  /** Headers that a republished copy would have had, when the message was retried in place instead. */
  addedHeaders: MessageHeaders | undefined;
  /** Set once the message has spent an attempt. Copies carry the history on. */
  failures: FailureHistory | undefined;
  /** When an attempt at this delivery first failed, by `Clock.elapsed`. */
  firstFailedAt: number | undefined;
  /** The message may be what crashes the process, and no attempt has ended since it was marked. */
  isSuspect: boolean;
  /** The message as the `incoming` middleware left it. */
  opened: WireMessage;
  payload: unknown = UNREAD;
  /** The pattern and the id of a message of `@nestjs/microservices`, once it has been routed by them. */
  nestEnvelope: NestEnvelope | undefined;
  runner: DeliveryRunner | undefined;
  #state: 'held' | 'settling' | 'done' = 'held';
  #correlationId: string | undefined;
  #waiters: (() => void)[] | undefined;

  /** `message` stays as it arrived, so that copies keep its bytes. `via` is the queue's `republishExchange`. */
  constructor(
    readonly message: IncomingMessage,
    readonly consumerChannel: DeliveryChannel,
    readonly queue: string,
    via: string,
  ) {
    this.opened = message;
    const { properties } = message;
    const headers = ownHeaders(properties);
    this.isOwnCopy = isOwnCopy(message, headers, queue, via);
    this.exchange =
      (this.isOwnCopy ? nameIn(headers[Header.originalExchange]) : undefined) ?? message.exchange;
    this.routingKey =
      (this.isOwnCopy ? nameIn(headers[Header.originalRoutingKey]) : undefined) ?? message.routingKey;
    const isUnderWay = isRetry(message, headers, queue, this.isOwnCopy);
    this.attemptsUsed = isUnderWay ? countIn(headers[Header.republishCount]) : 0;
    if (isUnderWay) this.failures = historyIn(headers);
    this.deliveryCount = message.redelivered ? countIn(headerOf(properties, Header.deliveryCount)) : 0;
    this.isSuspect = this.wasMarked = isUnderWay && this.isOwnCopy && headers[Header.crashSuspect] === true;
    this.arrivedAt = properties.expiration === undefined ? 0 : consumerChannel.clock.elapsed();
  }

  get isHeld(): boolean {
    return this.#state === 'held';
  }

  get isDone(): boolean {
    return this.#state === 'done';
  }

  /** For looking up this library's own headers. The others may be left out. */
  get ownHeaders(): MessageHeaders {
    return ownHeaders(this.opened.properties);
  }

  /** How many probes of a circuit breaker the message has failed. */
  get probes(): number {
    return countIn(
      this.addedHeaders?.[Header.probeCount] ?? headerOf(this.message.properties, Header.probeCount),
    );
  }

  get isRead(): boolean {
    return this.payload !== UNREAD;
  }

  /** The id is made on first use, and is the same for every attempt. */
  correlationId(correlation: Correlation, properties: MessageProperties): string {
    return (this.#correlationId ??= correlation.ofIncoming(properties));
  }

  /** A handler may change its payload, so each payload is given out once and a retry reads the body again. */
  takePayload(): unknown {
    const payload = this.payload;
    this.payload = UNREAD;
    return payload;
  }

  /** Frees all that was made from the body. */
  forgetPayload(): void {
    this.payload = UNREAD;
    this.opened = this.message;
  }

  /** The next attempt runs on this same delivery. */
  retryInPlace(attemptsUsed: number, headers?: MessageHeaders): void {
    this.attemptsUsed = attemptsUsed;
    if (headers) this.addedHeaders = { ...this.addedHeaders, ...headers };
    this.announceDecision();
  }

  /** Gives `true` to the first caller only, who must then ack, reject or release the delivery. */
  claim(): boolean {
    if (this.#state !== 'held') return false;
    this.#state = 'settling';
    return true;
  }

  /** Claims the delivery while `settle` runs. Resolves with `true` if that left it unsettled, so that it is held again. */
  async claimWhile(settle: () => Promise<unknown>): Promise<boolean> {
    if (!this.claim()) return false;
    await settle();
    if (this.isDone) return false;
    this.#state = 'held';
    return true;
  }

  /** The sender no longer wants the message handled: aborts the running attempt, if any, and acks. */
  cancel(reason: Error): void {
    if (!this.claim()) return;
    this.runner?.interrupt(reason, 'ack');
    this.consumerChannel.ack(this);
  }

  /** The sender has waited too long: the running attempt, if any, fails with a timeout. */
  timeOut(why: string): void {
    this.runner?.timeOut?.(why);
  }

  /** The channel calls this on settling or losing the delivery. Gives `true` the first time only. */
  finish(): boolean {
    if (this.#state === 'done') return false;
    this.#state = 'done';
    this.announceDecision();
    return true;
  }

  /** Resolves when the delivery is done, or `announceDecision` is called. */
  whenDecided(): Promise<void> {
    return this.isDone ? Promise.resolve() : new Promise((resolve) => (this.#waiters ??= []).push(resolve));
  }

  announceDecision(): void {
    if (this.#waiters) for (const wake of this.#waiters.splice(0)) wake();
  }
}

/** The same for each delivery and each copy of one message in one queue. */
export function identityOf({ queue, message }: Delivery): string {
  const id = message.properties.messageId ?? createHash('sha1').update(message.body).digest('base64');
  return `${queue}\0${id}`;
}

const MAX_ENTRIES = 10_000;

/** Remembers something about a message until the broker delivers it again. When it is full, the oldest entry goes. */
export class MessageMemory<T> {
  private readonly entries = new Map<string, T>();

  get(delivery: Delivery): T | undefined {
    return this.entries.size === 0 ? undefined : this.entries.get(identityOf(delivery));
  }

  set(delivery: Delivery, value: T): void {
    if (this.entries.size >= MAX_ENTRIES) this.entries.delete(this.entries.keys().next().value as string);
    this.entries.set(identityOf(delivery), value);
  }

  take(delivery: Delivery): T | undefined {
    const value = this.get(delivery);
    if (value !== undefined) this.entries.delete(identityOf(delivery));
    return value;
  }
}
