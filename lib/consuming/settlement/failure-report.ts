import type { Log } from '../../logging/log.js';
import { cutToBytes, errorText } from '../../logging/text.js';
import type { Decision } from './decision.js';
import type { Delivery } from '../channel/delivery.js';
import type { Failure } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';

const MAX_QUOTED_BYTES = 1024;

const HAPPENED: Record<Failure['kind'], string> = {
  error: 'failed on',
  timeout: 'timed out on',
  malformed: 'cannot read',
  invalid: 'cannot accept',
  denied: 'was denied',
  unhandled: 'has no handler for',
  'crash-loop': 'gave up on',
};

export function describeDelivery({ message, queue }: Delivery): string {
  const { messageId } = message.properties;
  return `${messageId === undefined ? 'a message without an id' : `message ${messageId}`} from queue "${queue}"`;
}

/** Writes the one line of a failure: who, which message, which attempt, why, and what happens next. */
export function reportFailure(
  log: Log,
  redact: boolean,
  plan: QueuePlan,
  delivery: Delivery,
  failure: Failure | undefined,
  decision: Decision,
): void {
  const replyCode = failure?.replyCode;
  const isParked = decision.kind === 'poison';
  if (!failure && (!isParked || plan.poison === 'drop')) return;
  const { handler } = delivery;
  const who = handler?.name ?? plan.handlers.map(({ name }) => name).join(', ');
  const limit = handler && handler.kind !== 'rpc' ? ` of ${handler.settings.retry.maxAttempts}` : '';
  const why = failure ? errorText(failure.error) : isParked ? decision.error : '';
  const steps = [
    replyCode && `replied ${replyCode}`,
    replyCode && decision.kind === 'ack' ? undefined : describeNext(decision, plan),
  ];
  const payload = redact ? '' : ` Payload: ${delivery.message.body.toString('utf8', 0, MAX_QUOTED_BYTES)}`;
  const line =
    `${who} ${failure ? HAPPENED[failure.kind] : 'gave up on'} ${describeDelivery(delivery)} ` +
    `(attempt ${delivery.attemptsUsed + 1}${limit}): ${cutToBytes(why, MAX_QUOTED_BYTES)}. ` +
    `Next: ${steps.filter(Boolean).join(', and ')}.${payload}`;
  const isGrave = replyCode === 'INTERNAL' || (isParked && plan.poison !== 'drop');
  if (isGrave) log.error(line, failure?.kind === 'error' ? failure.error : undefined);
  else log.warn(line);
}

function describeNext(decision: Decision, { poison }: QueuePlan): string {
  switch (decision.kind) {
    case 'ack':
      return 'acked, and not tried again';
    case 'reject':
      return "rejected, to the queue's dead-letter exchange if it has one";
    case 'requeue':
      return 'requeued';
    case 'retry':
      return `retry in place in ${decision.delayMs} ms`;
    case 'republish':
      return `republished, to retry in ${decision.delayMs} ms`;
    case 'poison':
      return typeof poison === 'string'
        ? `discarded as poison (${decision.reason})`
        : `parked as poison (${decision.reason}) in ${poison.description}`;
  }
}
