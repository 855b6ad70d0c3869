import type { Deadline } from '../../async/deadlines.js';
import { RabbitError, type RabbitErrorCode } from '../../message/errors.js';
import { leave, type Place } from '../../collections/fifo.js';
import { describeRoute, type OutgoingMessage } from '../../message/message.js';
import type { Need } from '../building/destinations.js';

export interface PublishRequest {
  readonly message: OutgoingMessage;
  /** Declared before it is written, and once more if it then reaches no queue. */
  readonly needs: readonly Need[];
  /** It keeps its place in line while this is pending, and fails if this rejects. */
  readonly precondition?: Promise<unknown>;
  /** 0: the owner keeps the deadline, and cancels. */
  readonly timeoutMs: number;
  readonly signal?: AbortSignal;
  /** Called just before each write, with the identity of the channel. */
  writing?(publishChannel: object): void;
  /** Called once. */
  done(error?: RabbitError): void;
}

export interface PendingPublishOwner {
  /** Why nothing can be written at the moment. */
  readonly unavailableReason: string | undefined;
  ended(publish: PendingPublish): void;
}

/** One message on its way to the broker. It ends once, and knows whether the broker may have it. */
export class PendingPublish {
  isEnded: boolean = false;
  /** Written, and not answered yet. */
  isInFlight: boolean = false;
  /** An earlier write was never answered. */
  wasLost: boolean = false;
  /** It may not be written yet. */
  isHeld: boolean = false;
  /** It is written on a channel of its own, since it may be what closed a shared one. */
  goesAlone: boolean = false;
  wasRedeclared: boolean = false;
  nacks: number = 0;
  /** It was nacked, and its queue has not been seen alive since. */
  isNackInDoubt: boolean = false;
  /** What it holds of the budget, if anything. */
  weight: number | undefined;
  place: Place<PendingPublish> | undefined;
  deadline: Deadline | undefined;
  unwatch: (() => void) | undefined;
  /** Wakes whoever waits for its end. */
  onEnd: (() => void) | undefined;

  constructor(
    readonly request: PublishRequest,
    readonly serial: number,
    private readonly owner: PendingPublishOwner,
  ) {}

  get maybeDelivered(): boolean {
    return this.isInFlight || this.wasLost || this.isNackInDoubt;
  }

  /** Messages with one key stay in order. */
  get routeKey(): string {
    const { exchange, routingKey } = this.request.message;
    return exchange === '' ? routingKey : exchange;
  }

  expire(): void {
    const stage = this.isInFlight ? 'the broker did not confirm it' : 'it was still waiting for its turn';
    this.fail('TIMEOUT', `after ${this.request.timeoutMs} ms, ${this.owner.unavailableReason ?? stage}`);
  }

  fail(code: RabbitErrorCode, why: string, cause?: unknown): void {
    if (this.isEnded) return;
    const message = `Publishing to ${describeRoute(this.request.message)} failed: ${why}`;
    this.end(new RabbitError(code, message, { cause, maybeDelivered: this.maybeDelivered }));
  }

  end(error?: RabbitError): void {
    if (this.isEnded) return;
    this.isEnded = true;
    leave(this.deadline);
    leave(this.place);
    this.unwatch?.();
    this.owner.ended(this);
    this.onEnd?.();
    this.request.done(error);
  }
}
