import { Header } from '../../messages/message.js';
import { WaitGroup } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import type { ConsumerChannel } from '../channel/consumer-channel.js';
import { type Delivery, MAX_DELIVERY_COUNT, MessageMemory } from '../channel/delivery.js';
import { countIn } from '../channel/message-history.js';
import type { Stage, StageHost } from '../pipeline/stage.js';
import type { ConsumingDeps } from '../settlement/consuming-deps.js';
import type { Settlement } from '../settlement/settlement.js';
import { type Crashes, CrashTally } from './crash-tally.js';

const SUSPECT_AT = 5;
const MAX_BOOT_WAIT_MS = 3000;

/** A crash takes the messages of every queue with it, so the queues of one connection share a detector. */
const detectors = new WeakMap<ConsumingDeps, CrashLoopDetector>();

/** Parks the message that keeps killing the process or its channel. Only a work queue takes the copies that this needs. */
export class CrashScreen implements Stage {
  static for(host: StageHost): Stage | undefined {
    return host.plan.queueKind === 'work' && !host.isPulled ? new CrashScreen(host) : undefined;
  }

  private readonly detector: CrashLoopDetector;
  private readonly actions: SuspectActions;

  private constructor(private readonly host: StageHost) {
    const { plan, deps, settlement } = host;
    this.detector = detectors.get(deps) ?? new CrashLoopDetector(deps.clock);
    detectors.set(deps, this.detector);
    this.actions = {
      // Replacing a message sends it to the back, so where order matters that waits as long as it safely can.
      suspectAt: plan.keepsOrder ? MAX_DELIVERY_COUNT : SUSPECT_AT,
      plan,
      crashTally: new CrashTally(host),
      settlement,
      proceed: (delivery) => host.passOn(delivery, this),
      park: (delivery, error) => host.settleUnrouted(delivery, { kind: 'crash-loop', error }),
    };
  }

  screen(delivery: Delivery): boolean {
    return this.detector.admit(delivery, this.actions);
  }

  /**
   * Waits briefly until the first deliveries have arrived, and copies have replaced those with a high delivery count.
   * Otherwise a process that dies right after each boot would raise their counts to the queue's delivery limit.
   */
  async booted(channel: ConsumerChannel): Promise<void> {
    const { plan, deps } = this.host;
    if (!plan.mayBeQuorum) return;
    let isInTime = true;
    const catchUp = (): Promise<void> => channel.catchUp(this.host.queue);
    const replaced = this.detector.whenReplaced(catchUp, () => isInTime);
    await deps.clock.within(replaced.catch(ignore), MAX_BOOT_WAIT_MS, ignore);
    isInTime = false;
  }

  returned(delivery: Delivery): void {
    this.detector.noteReturned(delivery);
  }

  lost(channel: ConsumerChannel, overdue: readonly Delivery[] | undefined): void {
    const cause = overdue
      ? "the handler outlasted the broker's consumer timeout"
      : 'the event loop was blocked until the connection was lost';
    for (const delivery of overdue ?? this.host.deps.eventLoop.takeBlockers(channel))
      this.detector.blame(delivery, cause);
  }
}

/** What the detector can do with a delivery of one queue. */
export interface SuspectActions {
  /** From this delivery count on, a message is suspected. */
  readonly suspectAt: number;
  readonly plan: { readonly keepsOrder: boolean };
  readonly crashTally: CrashTally | undefined;
  readonly settlement: Pick<Settlement, 'replace'>;
  proceed(delivery: Delivery): void;
  park(delivery: Delivery, error: string): void;
}

interface Suspect {
  readonly delivery: Delivery;
  readonly actions: SuspectActions;
  /** How often the message was lost since it was marked. */
  readonly strikes: number;
  /** What happened each time, for the parked copy. */
  readonly cause: string;
}

/** A marked message that was lost this often, and more often than any other, is the cause. */
const STRIKES = 3;
/** A message that this process has blamed for this many lost channels becomes a suspect. */
const BLAMES = 2;
/** Time for the rest of the prefetched messages to arrive, or for a quorum queue to commit the last ack. */
const GATHER_MS = 200;
const PAUSE_MS = 10;

/**
 * Finds the message that kills the process or its channel, without blaming those that were prefetched beside it.
 *
 * A quorum queue counts a crash, and a clean stop too, against every unsettled message, so a high count only
 * makes a suspect. A suspect is replaced by a marked copy, whose count starts again. Marked messages run one at
 * a time, and before each run the other marked ones that have a count are replaced once more. So only the
 * message that was running collects one count after another.
 *
 * A classic queue counts nothing. There the queue's `CrashTally` makes the suspects, and a marked message's count is
 * stored in a further copy before each run.
 */
export class CrashLoopDetector {
  /** The copies that are not confirmed yet, or whose original's ack the broker has not read. */
  private readonly replacing = new WaitGroup();
  /** How many copies have ever been started. */
  private replacements: number = 0;
  private suspects: Suspect[] = [];
  private isTrying: boolean = false;
  /** An unmarked message with a high count came by, and may be the real cause of recent crashes. */
  private sawOtherCause: boolean = false;
  /** Messages that this process saw go back, so that no crash explains their next count. */
  private readonly returned = new MessageMemory<true>();
  /** Messages whose attempt seemed to cost the channel. Counting them here works for classic queues too. */
  private readonly blamed = new MessageMemory<{ readonly times: number; readonly cause: string }>();

  constructor(private readonly clock: Clock) {}

  noteReturned(delivery: Delivery): void {
    this.returned.set(delivery, true);
  }

  /** The channel was lost, probably because of this delivery's attempt. */
  blame(delivery: Delivery, cause: string): void {
    // A request's expiration already bounds its runs, and a copy would not have it.
    if (delivery.message.properties.expiration !== undefined) return;
    this.returned.take(delivery);
    this.blamed.set(delivery, { times: (this.blamed.get(delivery)?.times ?? 0) + 1, cause });
  }

  /** Returns `false` for an ordinary delivery, which the caller goes on with. */
  admit(delivery: Delivery, actions: SuspectActions): boolean {
    const { crashTally } = actions;
    const isUnexplained = crashTally !== undefined && isUncounted(delivery) && this.isUnexplained(delivery);
    if (!isUnexplained && !crashTally?.isCounting) return this.screen(delivery, actions, 0);
    if (isUnexplained) crashTally.watch(delivery);
    crashTally?.after((crashes) => {
      if (!delivery.isHeld) return;
      if (!this.screen(delivery, actions, isUnexplained ? crashes : 0)) actions.proceed(delivery);
    });
    return true;
  }

  /**
   * Waits until no copy is unconfirmed, and the deliveries that `catchUp` lets in have started no new one.
   * Once `isInTime` says no, it stops looking.
   */
  async whenReplaced(catchUp: () => Promise<void>, isInTime: () => boolean): Promise<void> {
    for (let seen = -1; seen !== this.replacements && isInTime();) {
      await this.replacing.whenZero();
      seen = this.replacements;
      await catchUp();
    }
  }

  /** A request's expiration already bounds its runs, and a marked or blamed message has a count of its own. */
  private isUnexplained(delivery: Delivery): boolean {
    if (delivery.wasMarked || delivery.message.properties.expiration !== undefined) return false;
    return !this.blamed.get(delivery) && !this.returned.take(delivery);
  }

  private screen(delivery: Delivery, actions: SuspectActions, crashes: Crashes): boolean {
    if (crashes === 'refused') return this.countByCopy(delivery, actions);
    const { deliveryCount, wasMarked, message } = delivery;
    const blame = message.redelivered ? this.blamed.get(delivery) : undefined;
    const isBlamed = blame !== undefined && blame.times >= BLAMES;
    if (!wasMarked && !isBlamed && Math.max(deliveryCount, crashes) < actions.suspectAt)
      return this.replacements > 0 && this.awaitsItsOriginal(delivery, actions);
    const isExcused = message.redelivered && this.returned.take(delivery) === true;
    const isNearLimit = deliveryCount >= MAX_DELIVERY_COUNT;
    if (isExcused && !wasMarked && !isNearLimit) return false;
    const strikes = Math.max(lossesOf(delivery), blame?.times ?? 0);
    const suspect = { delivery, actions, strikes, cause: blame?.cause ?? 'the process ended' };
    if (wasMarked && !isExcused && !isNearLimit) {
      this.suspects.push(suspect);
      if (!this.isTrying) void this.tryAll();
    } else {
      this.sawOtherCause ||= !isExcused;
      void this.replace(suspect, wasMarked || !isExcused);
    }
    return true;
  }

  /** Without a tally, only a copy can store the count. That costs the message its place, so order comes first. */
  private countByCopy(delivery: Delivery, actions: SuspectActions): boolean {
    if (actions.plan.keepsOrder) return false;
    const losses = lossesOf(delivery);
    const isSuspect = losses >= actions.suspectAt;
    void this.replace({ delivery, actions }, isSuspect, isSuspect ? undefined : losses);
    return true;
  }

  /** A counting copy that ran before its original was acked would leave both behind when it kills the process. */
  private awaitsItsOriginal(delivery: Delivery, actions: SuspectActions): boolean {
    if (delivery.ownHeaders[Header.crashCount] === undefined) return false;
    void this.replacing
      .whenZero()
      .then(() => this.clock.sleep(PAUSE_MS, delivery.consumerChannel.gone))
      .then(() => actions.proceed(delivery));
    return true;
  }

  private async tryAll(): Promise<void> {
    this.isTrying = true;
    for (let first = this.suspects[0]; first; first = this.suspects[0]) {
      // A classic queue delivers a copy before it confirms it, and the original must be acked before the copy runs.
      await this.replacing.whenZero();
      const hasStrikes = this.suspects.some(({ strikes }) => strikes > 0);
      await this.clock.sleep(hasStrikes ? GATHER_MS : PAUSE_MS, first.delivery.consumerChannel.gone);
      await this.tryNext();
    }
    this.isTrying = false;
  }

  private async tryNext(): Promise<void> {
    const held = this.suspects.filter(({ delivery }) => delivery.isHeld);
    const most = held.reduce((highest, { strikes }) => Math.max(highest, strikes), 0);
    const [leader, ...tied] = held.filter(({ strikes }) => strikes === most);
    // Duplicates of a message share its blame. So they are not its rivals, and replacing them must not clear it.
    const blame = leader && this.blamed.get(leader.delivery);
    const hasRival = tied.some(({ delivery }) => !blame || this.blamed.get(delivery) !== blame);
    const isUnclear = most >= STRIKES && (hasRival || this.sawOtherCause);
    const accused = isUnclear ? undefined : leader;
    const others = held.filter((suspect) => suspect !== accused);
    this.sawOtherCause = false;
    this.suspects = others.filter(({ strikes }) => strikes === 0);
    // The accused message's copy is written first, so that it runs before the others' copies.
    const isStored = accused && most < STRIKES && !blame && isUncounted(accused.delivery);
    await Promise.all([
      isStored && this.replace(accused, true, most),
      ...others.filter(({ strikes }) => strikes > 0).map((other) => this.replace(other, true)),
    ]);
    if (!accused || isStored) return;

    const { delivery, actions, cause } = accused;
    if (most >= STRIKES) {
      this.blamed.take(delivery);
      if (isUncounted(delivery)) actions.crashTally?.clear().catch(ignore);
      const error = `${cause} at least ${STRIKES} times while this was the one suspect message that it ran`;
      return actions.park(delivery, error);
    }
    if (blame) this.blamed.set(delivery, blame);
    // The acks of the replaced messages must be committed before a run that may kill the process.
    if (most > 0) await this.clock.sleep(PAUSE_MS, delivery.consumerChannel.gone);
    const decided = delivery.whenDecided();
    actions.proceed(delivery);
    await decided;
  }

  /** Without a copy, handling the message is better than leaving it. */
  private async replace(
    { delivery, actions }: Pick<Suspect, 'delivery' | 'actions'>,
    isSuspect: boolean,
    crashCount?: number,
  ): Promise<void> {
    this.replacements++;
    this.replacing.add();
    await actions.settlement.replace(delivery, isSuspect, crashCount);
    // The next run may kill the process, and an original whose ack the broker had not read would then come back.
    await delivery.consumerChannel.awaitAcks();
    // Until now the blame has kept the message's duplicates from running, which would have cost the copy.
    this.blamed.take(delivery);
    this.replacing.remove();
    actions.proceed(delivery);
  }
}

/** The message came back, and its queue does not say how often. */
function isUncounted({ message, deliveryCount }: Delivery): boolean {
  return message.redelivered && deliveryCount === 0;
}

/** How often the message is known to have come back, by its queue's count or by the one that its copies carry. */
function lossesOf(delivery: Delivery): number {
  const stored = delivery.isOwnCopy ? countIn(delivery.ownHeaders[Header.crashCount]) : 0;
  return stored + (isUncounted(delivery) ? 1 : delivery.deliveryCount);
}
