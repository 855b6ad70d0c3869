import type { WaitingLine } from './scheduling.js';
import type { Scale } from '../../messages/codecs/body-limits.js';
import type { MessageContext } from '../../messages/message.js';
import { isAck } from '../../messages/outcome.js';
import type { Delivery } from '../channel/delivery.js';
import type { Handler, Result } from '../handlers/handler.js';
import { MAX_POISON_ERROR_BYTES } from '../settlement/copy.js';
import { ACK, decide, type Decision, firstFailureAt, spendsAttempt } from '../settlement/decision.js';
import { reportFailure } from '../settlement/failure-report.js';
import type { Demand, KeyHold, Stage, StageHost, Verdict } from './stage.js';

type Filling<Phase extends keyof Stage> = readonly (Stage & Required<Pick<Stage, Phase>>)[];

type ListedPhase =
  'inspect' | 'key' | 'schedule' | 'hold' | 'admit' | 'reserve' | 'started' | 'overrule' | 'succeeded';

/** For each phase that a message passes, the stages that fill it. Each list is made once, and most are empty. */
export interface Phases extends Readonly<{ [Phase in ListedPhase]: Filling<Phase> }> {
  /** All of the handler's stages, for the phases that only failures reach. */
  readonly all: readonly Stage[];
}

export function phasesFor(handler: Handler, stages: readonly Stage[]): Phases {
  const all = stages.filter((stage) => stage.appliesTo?.(handler) ?? true);
  return {
    all,
    inspect: filling(all, 'inspect'),
    key: filling(all, 'key'),
    schedule: filling(all, 'schedule'),
    hold: filling(all, 'hold'),
    admit: filling(all, 'admit'),
    reserve: filling(all, 'reserve'),
    started: filling(all, 'started'),
    overrule: filling(all, 'overrule'),
    succeeded: filling(all, 'succeeded'),
  };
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
  /** Set when a stage of the queue fills `waitMs`. */
  readonly line: WaitingLine | undefined;
  phasesOf(handler: Handler): Phases;
  schedule(delivery: Delivery, handler: Handler, keyHold: KeyHold | undefined, weight: number): void;
  /** Gives each delivery its payload, settles it, or leaves it for a turn. Returns a promise if that takes time, which never rejects. */
  load(deliveries: readonly Delivery[], handler: Handler, scale: Scale): Promise<unknown> | undefined;
}

const NO_RETRY = { maxAttempts: 1, delaysMs: [] } as const;

/** Gives the decisions of the first stage that takes these results away from the retry policy. Every stage sees them. */
export function overrule(
  phases: Phases,
  handler: Handler,
  deliveries: readonly Delivery[],
  results: readonly Result[],
  attempt?: object,
): readonly (Decision | undefined)[] | undefined {
  let first: readonly (Decision | undefined)[] | undefined;
  for (const stage of phases.overrule) {
    const decisions = stage.overrule(handler, deliveries, results, attempt);
    if (decisions?.some(Boolean)) first ??= decisions;
  }
  return first;
}

/** Decides about one result, by the stages' review and then by the retry policy. It writes the log line of a failure. */
export function judge(
  host: PipelineHost,
  delivery: Delivery,
  handler: Handler | undefined,
  given: Result,
  ctx: MessageContext,
): Decision {
  if (isAck(given)) {
    if (handler) for (const stage of host.phasesOf(handler).succeeded) stage.succeeded(handler, ctx);
    return ACK;
  }
  const { plan, deps, isPulled } = host;
  const verdict: Verdict | undefined = handler && { delivery, handler, ctx, result: given };
  const stages = handler ? host.phasesOf(handler).all : [];
  if (verdict) for (const stage of stages) stage.review?.(verdict);
  const result = verdict?.result ?? given;
  const decision = decide(result, {
    attemptsUsed: delivery.attemptsUsed,
    retry: handler?.settings.retry ?? NO_RETRY,
    queueKind: plan.queueKind,
    deadLetters: plan.deadLetters,
    isPulled,
    failedForMs: verdict && recordFailure(verdict, deps.clock.delays().now()),
    keepsLastAttempt: verdict?.keepsLastAttempt,
  });
  if (verdict) for (const stage of stages) stage.decided?.(verdict, decision);

  if (verdict?.isLogged && decision.kind !== 'poison') return decision;
  const details = reportFailure({ delivery, handler, ctx, result, decision }, plan, deps);
  if (decision.kind !== 'poison') return decision;
  return { ...decision, error: deps.log.redactor.excerpt(decision.error, MAX_POISON_ERROR_BYTES), details };
}

/** Adds a result that spends an attempt to its message's history. Gives the time since the message's first failure. */
function recordFailure({ delivery, result, outageAt }: Verdict, now: number): number | undefined {
  if (!spendsAttempt(result)) return undefined;
  const firstAt = firstFailureAt(delivery, now);
  delivery.failures = { firstAt, outageAt };
  return now - firstAt;
}
