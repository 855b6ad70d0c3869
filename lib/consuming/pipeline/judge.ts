import type { MessageContext } from '../../messages/message.js';
import { isAck, Outcome } from '../../messages/outcome.js';
import type { Delivery } from '../channel/delivery.js';
import type { Handler, Result } from '../handlers/handler.js';
import { MAX_POISON_ERROR_BYTES } from '../settlement/copy.js';
import { ACK, decide, type Decision, firstFailureAt, spendsAttempt } from '../settlement/decision.js';
import { detailsOf } from '../settlement/failure-details.js';
import { reportFailure } from '../settlement/failure-report.js';
import type { Phases, PipelineHost } from './phases.js';
import type { Verdict } from './stage.js';

const NO_RETRY = { maxAttempts: 1, delaysMs: [] } as const;

/** Gives the decisions of the first stage that takes these results away from the retry policy. Every stage sees them. */
export function overrule(
  phases: Phases,
  handler: Handler,
  deliveries: readonly Delivery[],
  results: readonly Result[],
  attempt: object | undefined,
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
  result: Result,
  ctx: MessageContext,
): Decision {
  if (!isAck(result)) return judgeOther(host, delivery, handler, result, ctx);
  if (handler) for (const stage of host.phasesOf(handler).succeeded) stage.succeeded(handler, ctx);
  return ACK;
}

function judgeOther(
  host: PipelineHost,
  delivery: Delivery,
  handler: Handler | undefined,
  given: Result,
  ctx: MessageContext,
): Decision {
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

  const { redactor } = deps.log;
  if (verdict?.isLogged && decision.kind !== 'poison') return decision;
  const failure = result instanceof Outcome ? undefined : result;
  const deferral = result instanceof Outcome && result.options.awaits ? result.options.reason : undefined;
  // The errors of the other kinds are our own, so their class and stack would tell the user nothing.
  const details = {
    handler: handler?.name,
    ...(failure?.kind === 'error' && detailsOf(failure.error, redactor)),
  };
  reportFailure({ plan, delivery, handler, ctx, failure, deferral, details, decision }, deps);
  if (decision.kind !== 'poison') return decision;
  return { ...decision, error: redactor.excerpt(decision.error, MAX_POISON_ERROR_BYTES), details };
}

/** Adds a result that spends an attempt to its message's history. Gives the time since the message's first failure. */
function recordFailure({ delivery, result, outageAt }: Verdict, now: number): number | undefined {
  if (!spendsAttempt(result)) return undefined;
  const firstAt = firstFailureAt(delivery, now);
  delivery.noteFailures({ firstAt, outageAt });
  return now - firstAt;
}
