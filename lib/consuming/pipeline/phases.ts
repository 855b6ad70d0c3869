import type { Scale } from '../../messages/codecs/body-limits.js';
import type { Delivery } from '../channel/delivery.js';
import type { Handler } from '../handlers/handler.js';
import type { Demand, KeyHold, Stage, StageHost } from './stage.js';

type Filling<Phase extends keyof Stage> = readonly (Stage & Required<Pick<Stage, Phase>>)[];

/** For each phase that a message passes, the stages that fill it. Each list is made once, and most are empty. */
export class Phases {
  readonly inspect: Filling<'inspect'>;
  readonly key: Filling<'key'>;
  readonly schedule: Filling<'schedule'>;
  readonly hold: Filling<'hold'>;
  readonly admit: Filling<'admit'>;
  readonly bound: Filling<'bound'>;
  readonly starting: Filling<'starting'>;
  readonly started: Filling<'started'>;
  readonly split: Filling<'split'>;
  readonly overrule: Filling<'overrule'>;
  readonly succeeded: Filling<'succeeded'>;
  /** All of the handler's stages, for the phases that only failures reach. */
  readonly all: readonly Stage[];

  constructor(stages: readonly Stage[], handler: Handler) {
    const all = (this.all = stages.filter((stage) => stage.appliesTo?.(handler) ?? true));
    this.inspect = filling(all, 'inspect');
    this.key = filling(all, 'key');
    this.schedule = filling(all, 'schedule');
    this.hold = filling(all, 'hold');
    this.admit = filling(all, 'admit');
    this.bound = filling(all, 'bound');
    this.starting = filling(all, 'starting');
    this.started = filling(all, 'started');
    this.split = filling(all, 'split');
    this.overrule = filling(all, 'overrule');
    this.succeeded = filling(all, 'succeeded');
  }
}

export function filling<Phase extends keyof Stage>(stages: readonly Stage[], phase: Phase): Filling<Phase> {
  return stages.filter((stage) => stage[phase] !== undefined) as unknown as Filling<Phase>;
}

/** What all stages together want of a consumer whose own prefetch is `prefetch`. */
export function demandOf(stages: readonly Stage[], prefetch: number): Required<Demand> {
  const demands = stages.flatMap((stage) => stage.demand?.() ?? []);
  return {
    isOff: demands.some(({ isOff }) => isOff),
    keepsRole: demands.some(({ keepsRole }) => keepsRole),
    restMs: Math.max(0, ...demands.map(({ restMs = 0 }) => restMs)),
    prefetch: Math.min(prefetch, ...demands.map((demand) => demand.prefetch ?? prefetch)),
    shrinksNow: demands.some(({ shrinksNow }) => shrinksNow),
  };
}

/** What the pipeline's own steps may ask of it. */
export interface PipelineHost extends StageHost {
  phasesOf(handler: Handler): Phases;
  schedule(delivery: Delivery, handler: Handler, keyHold: KeyHold | undefined, weight: number): void;
  /** Gives each delivery its payload, settles it, or leaves it for a turn. Returns a promise if that takes time, which never rejects. */
  load(deliveries: readonly Delivery[], handler: Handler, scale: Scale): Promise<unknown> | undefined;
}
