import { onAbort } from '../../primitives/async.js';
import type { Timer } from '../../primitives/clock.js';
import { RabbitError } from '../../primitives/errors.js';
import type { Dependency, Handler } from '../handlers/handler.js';
import type {
  ConsumerControl,
  ConsumerStatus,
  Demand,
  ScheduledTask,
  Stage,
  StageHost,
} from '../pipeline/stage.js';
import { isWorn, MAX_OUTAGE_HOLD_MS } from './hold-limit.js';

/**
 * While something that a queue's handlers depend on is away, no attempt of that queue starts and its consumer is taken
 * off. Whoever owns the dependency logs its outages.
 */
export class Dependencies implements Stage {
  static for(host: StageHost): Stage | undefined {
    return Dependencies.on(
      [...new Set(host.plan.handlers.flatMap(({ dependency }) => dependency ?? []))],
      host,
    );
  }

  /** For another stage's dependencies. */
  static on(all: readonly Dependency[], host: StageHost): Stage | undefined {
    return all.length > 0 && host.consumer ? new Dependencies(all, host, host.consumer) : undefined;
  }

  private isAway: boolean = false;
  private unwatch: (() => void) | undefined;
  /** Set while the consumer stays attached through an outage, and its messages wait in this process. */
  private holdTimer: Timer | undefined;

  private constructor(
    private readonly all: readonly Dependency[],
    private readonly host: StageHost,
    private readonly consumer: ConsumerControl,
  ) {}

  hold({ deliveries }: ScheduledTask): Promise<void> | undefined {
    return this.outage === undefined ? undefined : this.whenBack(deliveries[0]!.consumerChannel.ending);
  }

  demand(): Demand {
    return { isOff: this.outage !== undefined, keepsRole: this.all.some(({ mayUndo }) => mayUndo) };
  }

  status(): Partial<ConsumerStatus> | undefined {
    const { outage } = this;
    return outage === undefined ? undefined : { state: 'down', error: outage };
  }

  resumed(): void {
    this.unwatch = this.watch(() => this.onChange());
    this.isAway = this.outage !== undefined;
  }

  paused(): void {
    this.unwatch?.();
    this.holdTimer?.cancel();
  }

  private get outage(): string | undefined {
    for (const { outage } of this.all) if (outage !== undefined) return outage;
    return undefined;
  }

  private watch(listener: () => void): () => void {
    const stops = this.all.map((dependency) => dependency.watch(listener));
    return () => stops.forEach((stop) => stop());
  }

  private onChange(): void {
    const { outage, consumer } = this;
    if (this.isAway === (outage !== undefined)) return;
    this.isAway = outage !== undefined;
    this.holdTimer?.cancel();
    const { plan, deps, queue } = this.host;
    // The broker would delete such a queue, with its messages, once it has no consumer.
    if (plan.goesWhenUnused) return;
    if (outage === undefined) return consumer.channel ? undefined : consumer.reattach();
    const letGo = (): void => consumer.reattach(new RabbitError('UNREACHABLE', outage));
    if (!consumer.channel?.held().some(isWorn)) return letGo();
    this.holdTimer = deps.clock.delays(queue).after(MAX_OUTAGE_HOLD_MS, letGo);
  }

  /** Resolves when the present outage has ended, or as soon as `signal` aborts. */
  private whenBack(signal: AbortSignal): Promise<void> {
    if (signal.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const end = (): void => {
        unwatch();
        unwatchSignal();
        resolve();
      };
      const unwatch = this.watch(() => (this.outage === undefined ? end() : undefined));
      const unwatchSignal = onAbort(signal, end);
    });
  }
}

/** A dependency serves only so many attempts at once, as the inbox's pool does. The others wait at its gate. */
export class StartGates implements Stage {
  static for(): Stage {
    return new StartGates();
  }

  appliesTo({ startGate }: Handler): boolean {
    return startGate !== undefined;
  }

  admit({ handler }: ScheduledTask): Promise<() => void> {
    return handler.startGate!();
  }
}
