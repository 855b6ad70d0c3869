import type { MessageContext } from '../../messages/message.js';
import { cutToBytes, errorText, MAX_SHORT_BYTES } from '../../primitives/logging/text.js';
import type { Decision } from './decision.js';
import type { Delivery } from '../channel/delivery.js';
import type { Failure, Handler } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import type { FailureDetails } from './failure-details.js';
import type { SettlementDeps } from './settlement-deps.js';

interface FailureReport {
  readonly plan: QueuePlan;
  readonly delivery: Delivery;
  readonly handler: Handler | undefined;
  readonly ctx: MessageContext;
  readonly failure: Failure | undefined;
  /** Why the handler put the message off, if it did so without a failure. */
  readonly deferral: string | undefined;
  readonly details: FailureDetails;
  readonly decision: Decision;
}

const MAX_QUOTED_BYTES = 1024;
/** Masking needs what follows the quoted part of a body. */
const READ_BYTES = 8 * MAX_QUOTED_BYTES;

const HAPPENED: Record<Failure['kind'], string> = {
  error: 'failed on',
  timeout: 'timed out on',
  malformed: 'cannot read',
  invalid: 'cannot accept',
  denied: 'was denied',
  unhandled: 'has no handler for',
  'crash-loop': 'gave up on',
};

const NEXT = {
  ack: 'acked, and not tried again',
  reject: "rejected, to the queue's dead-letter exchange",
  requeue: 'requeued',
} as const;

export function describeDelivery({ message, queue }: Delivery): string {
  const { messageId } = message.properties;
  return `${messageId === undefined ? 'a message without an id' : `message ${messageId}`} from queue "${queue}"`;
}

/** Writes the one line of a failure: who, which message, which attempt, why, and what happens next. */
export function reportFailure(
  { plan, delivery, handler, ctx, failure, deferral, details, decision }: FailureReport,
  { log, redactPayload }: SettlementDeps,
): void {
  const replyCode = failure?.replyCode;
  const isParked = decision.kind === 'poison';
  if (failure?.isLogged && !isParked) return;
  if (!failure && !deferral && (!isParked || plan.poison === 'drop')) return;
  const who = handler?.name ?? plan.names.join(', ');
  const maxAttempts = handler && handler.kind !== 'rpc' ? handler.settings.retry.maxAttempts : Infinity;
  const limit = maxAttempts === Infinity ? '' : ` of ${maxAttempts}`;
  const why = failure ? errorText(failure.error) : isParked ? decision.error : (deferral ?? '');
  const happened = failure ? HAPPENED[failure.kind] : isParked ? 'gave up on' : 'put off';
  const steps = [
    replyCode && `replied ${replyCode}`,
    replyCode && decision.kind === 'ack' ? undefined : describeNext(decision, plan),
  ];
  const payload = redactPayload
    ? ''
    : ` Payload: ${log.redactor.excerpt(delivery.message.body.toString('utf8', 0, READ_BYTES), MAX_QUOTED_BYTES)}`;
  const line =
    `${who} ${happened} ${describeDelivery(delivery)} ` +
    `(attempt ${delivery.attemptsUsed + 1}${limit}): ${log.redactor.excerpt(why, MAX_QUOTED_BYTES)}. ` +
    `Next: ${steps.filter(Boolean).join(', and ')}. ${describeDetails(details, ctx)}${payload}`;
  const isGrave = replyCode === 'INTERNAL' || (isParked && plan.poison !== 'drop');
  if (isGrave) log.error(line, failure?.kind === 'error' ? failure.error : undefined);
  else log.warn(line);
}

function describeDetails({ errorClass, causes, stack }: FailureDetails, ctx: MessageContext): string {
  const thrown = [errorClass, stack?.split('\n', 1)[0]].filter(Boolean).join(' ');
  return [
    ...(thrown ? [`Thrown: ${thrown}.`] : []),
    ...(causes?.split('\n') ?? []).map((cause) => `Caused by: ${cause}.`),
    `Correlation id: ${cutToBytes(ctx.correlationId, MAX_SHORT_BYTES)}.`,
  ].join(' ');
}

function describeNext(decision: Decision, { poison }: QueuePlan): string {
  if (decision.kind === 'retry') return `retry in place in ${decision.delayMs} ms`;
  if (decision.kind === 'republish') return `republished, to retry in ${decision.delayMs} ms`;
  if (decision.kind !== 'poison') return NEXT[decision.kind];
  return typeof poison === 'string'
    ? `discarded as poison (${decision.reason})`
    : `parked as poison (${decision.reason}) in ${poison.description}`;
}
