import type { StoredPause } from '../../broker/topology/pause-store.js';
import type { MessageContext } from '../../messages/message.js';
import type { RabbitError } from '../../primitives/errors.js';
import type { ConsumerChannel } from '../channel/consumer-channel.js';
import type { Delivery } from '../channel/delivery.js';
import type { Reservation } from '../channel/reservation.js';
import type { Handler, Result, StagePlanning } from '../handlers/handler.js';
import type { Decision } from '../settlement/decision.js';
import type { Settlement, SettlementHost } from '../settlement/settlement.js';
import type { KeyedLimiter, Schedulable } from './scheduling.js';

/** The static side of a policy's class: its options, its part in planning, and how a queue gets an instance. */
export interface StageClass extends StagePlanning {
  /** Gives `undefined` for a queue that does not use the policy, which then pays nothing for it. */
  for(host: StageHost): Stage | undefined;
}

/**
 * One policy at work on one queue. It fills only the phases that it needs, which stand here in the order in which a
 * message meets them. Within a phase, stages run in the order of `STAGES`. Only `inspect` and `key` may throw,
 * and no promise of a phase may reject.
 */
export interface Stage {
  /** Whether the phases from `inspect` to `succeeded`, apart from `waitMs`, run for this handler. Default: they do. */
  appliesTo?(handler: Handler): boolean;

  /** Sees a delivery before it is routed. With `true` the stage takes it, to settle it or to call `host.passOn`. */
  screen?(delivery: Delivery): boolean;
  /** Sees a delivery after the middleware, whenever its body is about to be decoded. A result replaces the attempt. */
  inspect?(delivery: Delivery, handler: Handler): Result | undefined;
  /**
   * Gives the key of a delivery whose payload is read. One key's messages run one at a time. With this phase or the
   * next, a handler's payloads are read in the order of their arrival, before they get a slot.
   */
  key?(delivery: Delivery, handler: Handler): KeyHold | undefined;
  /** With `true` the stage takes the delivery, to settle it or to call `host.enqueue`. `weight` is a heavy payload's. */
  schedule?(delivery: Delivery, handler: Handler, weight: number): boolean;

  /** Holds a task that has a slot, before its payloads are read. The phase runs again after the wait. */
  hold?(task: ScheduledTask): Promise<unknown> | undefined;
  /** How long until the queue may start an attempt; tasks wait in line. `Infinity` lasts until an attempt ends. */
  waitMs?(): number;
  /**
   * Resolves when the task may start an attempt. The function that it gives is called once: when that attempt has
   * ended, or when the task does not start it after all. The wait uses none of the handler's timeout.
   */
  admit?(task: ScheduledTask): Promise<() => void>;

  /** Keeps the attempt's place in a rate until its handler is called, which hooks, guards and a transaction may put off. */
  reserve?(): Reservation;
  /** The attempt starts now. `attempt` only tells one attempt from another. */
  started?(attempt: object): void;
  /** The attempt was aborted, and will have no result. */
  interrupted?(attempt: object): void;
  /** The task's attempt has timed out or was aborted, and its call goes on until `returned`. Its admissions are given back next. */
  outlived?(task: ScheduledTask, returned: Promise<void>): void;

  /**
   * Sees all results of one attempt, or without `attempt` a failure that came before the handler. Each decision that it
   * gives replaces the retry policy's and skips `review`. A task that it keeps for a retry waits without its slot.
   */
  overrule?(
    handler: Handler,
    deliveries: readonly Delivery[],
    results: readonly Result[],
    attempt: object | undefined,
  ): readonly (Decision | undefined)[] | undefined;
  /** Sees each result other than an ack before the retry policy does, and may change the verdict. */
  review?(verdict: Verdict): void;
  /** The retry policy has decided about a result that was reviewed. */
  decided?(verdict: Verdict, decision: Decision): void;
  /** A result is an ack. */
  succeeded?(handler: Handler, ctx: MessageContext): void;

  /** What the stage wants of the consumer. It is asked when the consumer attaches, and by `consumer.adjust()`. */
  demand?(): Demand | undefined;
  /** Adds to the consumer's status. A `state` replaces any other while the broker is there, unless the user has paused. */
  status?(): Partial<ConsumerStatus> | undefined;

  /** The consumer starts, at boot or after a pause. */
  resumed?(): void;
  /** The broker has accepted the consumer, on a new channel. */
  attached?(consumer: AttachedConsumer): void;
  /** Holds the boot up briefly, once the consumer has attached. */
  booted?(channel: ConsumerChannel): Promise<void>;
  paused?(): void;
  /** A channel is ending, so the stage lets go of the deliveries that it has gathered. */
  flush?(): void;
  /** A delivery goes back to the broker unhandled. */
  returned?(delivery: Delivery): void;
  /** A channel ended without being asked to. After a consumer timeout, `overdue` had been running for longest. */
  lost?(channel: ConsumerChannel, overdue: readonly Delivery[] | undefined): void;
  /** The consumer is gone for good. */
  disposed?(): void;
}

/** What a queue's pipeline offers its stages. */
export interface StageHost extends SettlementHost {
  readonly settlement: Settlement;
  readonly limiter: KeyedLimiter<Schedulable>;
  /** `consumers.pull` has none. */
  readonly consumer: ConsumerControl | undefined;
  contextOf(delivery: Delivery): MessageContext;
  /** Goes on with a delivery that `stage` took in `screen`. */
  passOn(delivery: Delivery, stage: Stage): void;
  /** Reads the payload of a delivery for `look` alone. Gives `undefined` if it cannot be read, and decides nothing. */
  peek<T>(delivery: Delivery, look: (handler: Handler) => T): Promise<T | undefined>;
  /** Makes one task of deliveries that a stage took in `schedule`. */
  enqueue(handler: Handler, deliveries: Delivery[]): ScheduledTask;
  /** Decides about a delivery that did not reach its handler. Resolves with `true` once a retry in place is due. */
  refuse(delivery: Delivery, result: Result, handler: Handler | undefined): Promise<boolean>;
  /** Settles a delivery that belongs to no handler, without any handler's failure options. */
  settleUnrouted(delivery: Delivery, result: Result): void;
}

export interface ConsumerControl {
  /** The consumer's channel, while it is attached. */
  readonly channel: ConsumerChannel | undefined;
  /** The time since it last began to attach, by the clock of delays. */
  readonly attachedForMs: number;
  /** `false` once the broker has refused this account a name that begins with the queue's. It logs each refusal. */
  readonly mayConfigure: boolean;
  /** Gives back all that the consumer holds, and attaches as `demand` then says. A `cause` is reported as a stop. */
  reattach(cause?: RabbitError): void;
  /** Attaches again if the consumer should rest, or if its prefetch is far from what `demand` says. */
  adjust(): void;
}

/** A consumer on one channel. */
export interface AttachedConsumer {
  readonly consumerChannel: ConsumerChannel;
  readonly prefetch: number;
  /** Feeds the pipeline from one more consumer on this channel, until the channel ends or the given function is called. */
  alsoConsume(request: FurtherConsumer): Promise<() => void>;
}

/** Its deliveries count as those of the pipeline's own queue. */
export interface FurtherConsumer {
  readonly queue: string;
  readonly prefetch: number;
  /** With `true`, the delivery is being settled and does not enter the pipeline. */
  takes?(delivery: Delivery): boolean;
  cancelled?(): void;
}

/** Of several stages' demands, the longest rest and the lowest prefetch count. */
export interface Demand {
  /** No consumer until the stage calls `consumer.reattach()`. A queue that would go with its consumer keeps it. */
  readonly isOff?: boolean;
  /** While it is off, the instance does not give up its role at once. */
  readonly keepsRole?: boolean;
  /** No consumer for this long. To the user, it is still consuming. */
  readonly restMs?: number;
  readonly prefetch?: number;
  /** A lower prefetch is worth attaching again for. */
  readonly shrinksNow?: boolean;
}

/** One message, or one batch, that has a slot or waits for one. */
export interface ScheduledTask {
  readonly handler: Handler;
  readonly deliveries: readonly Delivery[];
  /** Adds a delivery, unless the task has begun or is of another channel. */
  join(delivery: Delivery): boolean;
}

/** Keeps a key from its next message while anything holds it: the task, a call of the handler, or a settlement. */
export interface KeyHold {
  readonly key: string;
  take(holder: object): void;
  takeUntil(settled: Promise<void>): void;
  release(holder: object): void;
  /** A call that holds the key was aborted, and may never return. */
  aborted(call: object, queue: string): void;
}

/** One message's result on its way to a decision. */
export interface Verdict {
  readonly delivery: Delivery;
  readonly handler: Handler;
  readonly ctx: MessageContext;
  result: Result;
  /** The failure is not the message's fault, so a last attempt is not spent. */
  keepsLastAttempt?: boolean;
  /** When the handler was last known to be failing. The message's copies carry it to other instances. */
  outageAt?: number;
  /** The log already has a line that covers this result. */
  isLogged?: boolean;
}

export interface ConsumerStatus {
  readonly queue: string;
  readonly handlers: readonly string[];
  /**
   * `standby`: another instance is active on this `orderBy` queue, and this one is ready to take over.
   * `down`: it should be consuming, and is not attached or cannot make progress.
   */
  readonly state: 'consuming' | 'standby' | 'paused' | 'down';
  /** Set while its queue is paused for every instance. */
  readonly pausedEverywhere?: StoredPause;
  /** Why a pause for every instance would not stop this consumer, if other instances can share its queue. */
  readonly ignoresPause?: string;
  /** Why it is down. */
  readonly error?: string;
  /** Set while any of its handlers fails on every message. That does not make the consumer down. */
  readonly failing?: readonly FailingHandler[];
  /** Set when it is down although it is attached, because its messages are held up. */
  readonly stalled?: true;
  /** Set when it has a `circuitBreaker`. An open one does not make the consumer down. */
  readonly circuit?: 'open' | 'closed';
  /** Set when it has a shared `limit`. The counts are this consumer's attempts. `conflict` says how definitions differ. */
  readonly limit?: Readonly<{ name: string; waiting: number; running: number; conflict?: string }>;
  /**
   * Set when it has `fairBy`. `deferring`: this instance is moving a busy key's messages aside. `off`: the broker refuses
   * the deferred queues, so messages are handled in the queue's order. That does not make the consumer down.
   */
  readonly fairTurns?: { readonly state: 'ready' | 'deferring' | 'off'; readonly error?: string };
}

/** A handler that fails on every message, as when something that it depends on is down. */
export interface FailingHandler {
  readonly handler: string;
  /** The handler's first failure since its last success, as an ISO 8601 time. */
  readonly since: string;
  /** The text of its latest failure. */
  readonly error: string;
}
