import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { errorText } from '../../primitives/errors.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import { cutToBytes, MAX_SHORT_BYTES, stackFrames } from '../../primitives/logging/text.js';
import type { Delivery } from '../channel/delivery.js';
import type { Failure, Handler, Result } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import type { ConsumingDeps } from './consuming-deps.js';
import type { Decision, FailureDetails } from './decision.js';

interface FailureReport {
  readonly delivery: Delivery;
  readonly handler: Handler | undefined;
  readonly ctx: MessageContext;
  readonly result: Result;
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

/**
 * Writes the one line of a failure: who, which message, which attempt, why, and what happens next. Gives the details
 * that a parked copy carries.
 */
export function reportFailure(
  { delivery, handler, ctx, result, decision }: FailureReport,
  plan: QueuePlan,
  { log, redactPayload }: ConsumingDeps,
): FailureDetails {
  const failure = result instanceof Outcome ? undefined : result;
  const deferral = result instanceof Outcome && result.options.awaits ? result.options.reason : undefined;
  // The errors of the other kinds are our own, so their class and stack would tell the user nothing.
  const thrown = failure?.kind === 'error' ? failure.error : undefined;
  const details = { handler: handler?.name, ...detailsOf(thrown, log.redactor) };
  const replyCode = failure?.replyCode;
  const isParked = decision.kind === 'poison';
  if (failure?.isLogged && !isParked) return details;
  if (!failure && !deferral && (!isParked || plan.poison === 'drop')) return details;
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
  if (isGrave) log.error(line, thrown);
  else log.warn(line);
  return details;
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

const MAX_CAUSES = 5;
const MAX_CAUSE_BYTES = 256;
const STACK_FRAMES = 5;
const MAX_STACK_BYTES = 1024;
const CONNECTION_CODES: ReadonlySet<unknown> = new Set([
  'ECONNREFUSED',
  'ECONNRESET',
  'ETIMEDOUT',
  'EHOSTUNREACH',
  'ENETUNREACH',
  'ENOTFOUND',
  'EAI_AGAIN',
  'UND_ERR_CONNECT_TIMEOUT',
]);

export function detailsOf(error: unknown, redactor: Redactor): FailureDetails {
  if (!(error instanceof Error)) return {};
  try {
    const frames = stackFrames(error)
      ?.split('\n')
      .slice(1, STACK_FRAMES + 1);
    return {
      errorClass: classOf(error),
      causes:
        causesOf(error)
          .map((cause) => describeCause(cause, redactor))
          .join('\n') || undefined,
      stack: frames && cutToBytes(frames.map((frame) => frame.trim()).join('\n'), MAX_STACK_BYTES),
    };
  } catch {
    // A getter of the user's error threw. The message must be settled all the same.
    return {};
  }
}

/** Whether the error, or one of its causes, is Node's for a peer that cannot be reached. */
export function isConnectionError(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  try {
    return [error, ...causesOf(error)].some((one) => CONNECTION_CODES.has((one as { code?: unknown }).code));
  } catch {
    // A getter of the user's error threw.
    return false;
  }
}

function causesOf(error: Error): unknown[] {
  const chain: unknown[] = [error];
  for (let next = error.cause; next !== undefined && next !== null; next = (next as Error).cause) {
    if (chain.includes(next) || chain.push(next) > MAX_CAUSES) break;
  }
  return chain.slice(1);
}

function describeCause(cause: unknown, redactor: Redactor): string {
  const text = redactor.excerpt(errorText(cause), MAX_CAUSE_BYTES).replaceAll('\n', ' ');
  if (!(cause instanceof Error)) return text;
  const { code } = cause as { code?: unknown };
  const coded = typeof code === 'string' && !text.includes(code) ? ` [${code}]` : '';
  return cutToBytes(`${classOf(cause)}${coded}: ${text}`, MAX_CAUSE_BYTES);
}

/** A subclass rarely sets `name`, and an error that only sets `name` has the class `Error`. */
function classOf({ constructor, name }: Error): string {
  return cutToBytes(String(constructor.name === 'Error' ? name : constructor.name || name), MAX_CAUSE_BYTES);
}
