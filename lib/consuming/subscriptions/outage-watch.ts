import type { Timer } from '../../primitives/clock.js';
import type { ConsumerChannel } from '../channel/consumer-channel.js';
import type { Dependency } from '../handlers/handler.js';
import { isWorn, MAX_HOLD_MS } from '../pipeline/outage-policy.js';
import type { Pipeline } from '../pipeline/pipeline.js';
import type { ConsumerReport } from './subscription-state.js';

/** What the watch may ask of its subscription. */
export interface OutageSubject {
  /** The channel of the consumer that is attached, if one is. */
  attached(): ConsumerChannel | undefined;
  /** Gives back what the consumer holds, and attaches again once nothing is away. */
  reattach(): void;
}

/** Takes a queue's consumer off while a dependency of its handlers is away, and brings it back afterwards. */
export class OutageWatch {
  private isAway: boolean = false;
  private unwatch: (() => void) | undefined;
  /** Set while the consumer stays attached through an outage, and its messages wait in this process. */
  private holdTimer: Timer | undefined;

  constructor(
    private readonly dependency: Dependency,
    private readonly pipeline: Pipeline,
    private readonly report: ConsumerReport,
    private readonly subject: OutageSubject,
  ) {}

  start(): void {
    this.unwatch = this.dependency.watch(() => this.onChange());
    this.isAway = this.dependency.outage !== undefined;
  }

  stop(): void {
    this.unwatch?.();
    this.stopHolding();
  }

  private onChange(): void {
    const { outage } = this.dependency;
    if (this.isAway === (outage !== undefined)) return;
    this.isAway = outage !== undefined;
    this.stopHolding();
    const { plan, deps } = this.pipeline;
    // The broker would delete such a queue, with its messages, once it has no consumer.
    if (plan.goesWhenUnused) return;
    const channel = this.subject.attached();
    if (outage === undefined) return channel ? undefined : this.subject.reattach();
    const letGo = (): void => {
      if (this.subject.attached()) this.report.awaits(outage);
      this.subject.reattach();
    };
    if (!channel?.held().some(isWorn)) return letGo();
    this.holdTimer = deps.clock.delays(deps.topology.presentName(plan.queue)).after(MAX_HOLD_MS, letGo);
  }

  private stopHolding(): void {
    this.holdTimer?.cancel();
    this.holdTimer = undefined;
  }
}
