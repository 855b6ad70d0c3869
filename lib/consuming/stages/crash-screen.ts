import { ignore } from '../../primitives/waiting.js';
import type { ConsumerChannel } from '../channel/consumer-channel.js';
import { type Delivery, MAX_DELIVERY_COUNT } from '../channel/delivery.js';
import type { ConsumingDeps } from '../pipeline/consuming-deps.js';
import type { Stage, StageHost } from '../pipeline/stage.js';
import { CrashLoopDetector, type SuspectActions } from './crash-loop-detector.js';
import { CrashTally } from './crash-tally.js';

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
      crashTally: new CrashTally(plan, deps),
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
    const catchUp = (): Promise<void> => channel.catchUp(deps.topology.presentName(plan.queue));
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
