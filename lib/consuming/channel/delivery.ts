import { performance } from 'node:perf_hooks';
import type { NestEnvelope } from '../../codecs/nest-envelope.js';
import { Header } from '../../message/header-names.js';
import type { IncomingMessage, MessageHeaders } from '../../message/message.js';
import { fitsShort } from '../../logging/text.js';
import type { Handler } from '../handlers/handler.js';
import type { ConsumerChannel } from './consumer-channel.js';

/** From this count on, handing a delivery back could reach a delivery limit that we cannot see. */
export const MAX_DELIVERY_COUNT = 10;

const NO_HEADERS: MessageHeaders = Object.freeze({});

/** One message in our hands, from its arrival until it is settled or its channel is lost. */
export class Delivery {
  /** `held` until the first verdict claims it. */
  state: 'held' | 'settling' | 'done' = 'held';
  /** Where it was first published. */
  readonly exchange: string;
  readonly routingKey: string;
  /** Whether its `X-Original-` headers speak of this queue. */
  readonly isOwnCopy: boolean;
  /** How often a quorum queue has had it back unsettled. */
  readonly deliveryCount: number;
  readonly wasMarked: boolean;
  /** Only requests expire in our hands, so only they are timed. */
  readonly arrivedAt: number;
  /** It may be what crashes the process, and has not been seen to run to an end since. */
  isSuspect: boolean;
  /** Attempts that are used up. */
  attemptsUsed: number;
  handler: Handler | undefined;
  payload: unknown;
  envelope: NestEnvelope | undefined;
  correlationId: string | undefined;
  /** Whoever runs it, to be told when its verdict is no longer wanted. */
  runner: { interrupt(reason: Error): void } | undefined;
  private waiters: (() => void)[] | undefined;

  constructor(
    readonly message: IncomingMessage,
    readonly consumerChannel: ConsumerChannel,
    readonly queue: string,
    via: string,
  ) {
    const { headers } = this;
    const claimed = headers[Header.originalQueue];
    const isForThisQueue = claimed === undefined || claimed === queue;
    // Copies come back by these two ways only. On any other, the headers are someone else's.
    this.isOwnCopy = isForThisQueue && (message.exchange === '' || message.exchange === via);
    this.exchange = (this.isOwnCopy ? name(headers[Header.originalExchange]) : undefined) ?? message.exchange;
    this.routingKey =
      (this.isOwnCopy ? name(headers[Header.originalRoutingKey]) : undefined) ?? message.routingKey;
    this.attemptsUsed = isForThisQueue ? count(headers[Header.republishCount]) : 0;
    this.deliveryCount = message.redelivered ? count(headers[Header.deliveryCount]) : 0;
    this.isSuspect = this.wasMarked =
      claimed === queue && this.isOwnCopy && headers[Header.crashSuspect] === true;
    this.arrivedAt = message.properties.expiration === undefined ? 0 : performance.now();
  }

  get isHeld(): boolean {
    return this.state === 'held';
  }

  get isDone(): boolean {
    return this.state === 'done';
  }

  get headers(): MessageHeaders {
    return this.message.properties.headers ?? NO_HEADERS;
  }

  /** Handing it back would count against it, so a copy has to take its place. */
  get mustBeCopied(): boolean {
    return this.wasMarked || this.deliveryCount >= MAX_DELIVERY_COUNT;
  }

  /** True for the first caller only. */
  claim(): boolean {
    if (this.state !== 'held') return false;
    this.state = 'settling';
    return true;
  }

  /** Resolves when it is done, or is about to be retried in place. */
  whenDecided(): Promise<void> {
    return this.state === 'done'
      ? Promise.resolve()
      : new Promise((resolve) => (this.waiters ??= []).push(resolve));
  }

  decided(): void {
    if (this.waiters) for (const wake of this.waiters.splice(0)) wake();
  }
}

function name(value: unknown): string | undefined {
  return typeof value === 'string' && fitsShort(value) ? value : undefined;
}

function count(value: unknown): number {
  const number = typeof value === 'string' && /^\d{1,15}$/.test(value) ? Number(value) : value;
  return typeof number === 'number' && Number.isInteger(number) && number > 0 && number < 2 ** 31
    ? number
    : 0;
}
