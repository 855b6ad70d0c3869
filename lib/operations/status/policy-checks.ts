import { delayOf } from './queue-names.js';
import type { QueueSettings, Setting } from './queue-settings.js';
import type { Finding, FindingKind, Severity } from './status.js';

export type QueueRole = 'work' | 'wait' | 'poison';

/** From this many returns on, a delivery limit is out of the reach of restarts and outages. */
const SAFE_DELIVERY_LIMIT = 1000;
/** What a quorum queue has from RabbitMQ 4.0 on, unless it is told otherwise. */
const BROKER_DELIVERY_LIMIT = 20;
const WORK_QUEUES_ONLY = '^(?!.*\\.(poison|wait\\.\\d+)$)';

interface Risk {
  readonly kind: FindingKind;
  readonly setting: Setting;
  /** What the setting does, as the end of a sentence. */
  readonly effect: string;
  /** What to do other than removing the setting. */
  readonly alternative?: string;
  readonly severity?: Severity;
}

/** The settings of one queue that can make the broker drop its messages. `queue` names the work queue. */
export function checkPolicies(settings: QueueSettings, role: QueueRole, queue: string): Finding[] {
  const on = settings.queue.name;
  const risks = [
    expiry(settings),
    messageTtl(settings, role),
    ...lengthLimits(settings, role),
    deliveryLimit(settings, role),
    delayedRetry(settings, role),
    role === 'wait' ? waitOverflow(settings) : undefined,
  ];
  return risks.flatMap((risk) => (risk ? findingOf(risk, role, queue, on) : []));
}

const sourceOf = ({ policy }: Setting): string | undefined =>
  policy && `${policy.isOperator ? 'operator policy' : 'policy'} "${policy.name}"`;

/** An argument of a work queue is its owner's own choice, so it is only a warning. */
function findingOf(risk: Risk, role: QueueRole, queue: string, on: string): Finding {
  const { key, value, policy } = risk.setting;
  const source = sourceOf(risk.setting);
  const cause = source
    ? `The ${source} sets ${key} to ${String(value)} on "${on}"`
    : `"${on}" has a ${key} of ${String(value)}`;
  const removal = !source
    ? 'Move its messages away, and create the queue again without that limit'
    : role === 'work'
      ? `Remove ${key} from the ${source}`
      : `Remove ${key} from the ${source}, or start its pattern with ${WORK_QUEUES_ONLY} to spare wait and poison queues`;
  return {
    severity: risk.severity ?? (policy || role !== 'work' ? 'critical' : 'warning'),
    kind: risk.kind,
    queue,
    on,
    ...(policy && { policy: policy.name }),
    problem: `${cause}, so ${risk.effect}.`,
    remedy: `${removal}${risk.alternative ? `, or ${risk.alternative}` : ''}.`,
  };
}

function expiry(settings: QueueSettings): Risk | undefined {
  const setting = settings.limit('expires');
  const effect =
    'the broker deletes the queue with its messages when it has had no consumer for that many milliseconds';
  return setting && { kind: 'expires', setting, effect };
}

function messageTtl(settings: QueueSettings, role: QueueRole): Risk | undefined {
  const setting = settings.limit('message-ttl');
  if (!setting) return undefined;
  if (role === 'wait') {
    const isEarly = Number(setting.value) < delayOf(settings.queue.name);
    const effect = 'retries and delayed messages come back early';
    return isEarly ? { kind: 'message-ttl', setting, effect, severity: 'warning' } : undefined;
  }
  if (settings.deadLetters) return undefined;
  const effect = 'the broker drops messages that are older than that many milliseconds';
  return { kind: 'message-ttl', setting, effect, alternative: 'add a dead-letter-exchange' };
}

function lengthLimits(settings: QueueSettings, role: QueueRole): Risk[] {
  const overflow = settings.choice('overflow');
  // A quorum queue accepts the setting `reject-publish-dlx`, and then acts as with `drop-head`.
  const isIgnored = settings.queue.type === 'quorum' && overflow?.value === 'reject-publish-dlx';
  const dropsOldest = isIgnored || (overflow?.value ?? 'drop-head') === 'drop-head';
  // A wait queue's dead letters go to its work queue, so they are only early. `waitOverflow` reports that.
  if (!dropsOldest || role === 'wait' || settings.deadLetters) return [];
  const why = isIgnored ? ' (a quorum queue ignores the overflow reject-publish-dlx)' : '';
  const effect = `the broker drops the oldest messages when the queue is full${why}`;
  // The overflow may come from another policy than the limit does, and only a change there takes effect.
  const source = overflow && sourceOf(overflow);
  const alternative = `set overflow to reject-publish${source ? ` in the ${source}` : ''}`;
  return [settings.limit('max-length'), settings.limit('max-length-bytes')].flatMap((setting) =>
    setting ? { kind: 'length-limit', setting, effect, alternative } : [],
  );
}

function deliveryLimit(settings: QueueSettings, role: QueueRole): Risk | undefined {
  // Nothing consumes a wait queue.
  if (settings.queue.type !== 'quorum' || role === 'wait' || settings.deadLetters) return undefined;
  const effect =
    'the broker drops a message that is requeued more often, as by restarts and lost connections';
  const isUnset = settings.choice('delivery-limit') === undefined;
  if (isUnset && settings.majorVersion >= 4 && role === 'work') {
    const setting = { key: 'delivery-limit', value: `${BROKER_DELIVERY_LIMIT}, the default` };
    const alternative = 'add a policy with a dead-letter-exchange or a higher delivery-limit';
    return { kind: 'delivery-limit', setting, effect, alternative };
  }
  const negative = settings.majorVersion < 4 ? settings.negative('delivery-limit') : undefined;
  if (negative) {
    const dropped = 'RabbitMQ 3, which takes that for 0, drops a message the first time that it is requeued';
    const alternative = 'set it to 2147483647';
    return { kind: 'delivery-limit', setting: negative, effect: dropped, alternative, severity: 'critical' };
  }
  const setting = settings.limit('delivery-limit');
  if (!setting || Number(setting.value) >= SAFE_DELIVERY_LIMIT) return undefined;
  // The poison commands requeue a message at most once, but other readers do not take that care.
  const severity = role === 'poison' && Number(setting.value) > 0 ? 'warning' : undefined;
  return { kind: 'delivery-limit', setting, effect, alternative: 'add a dead-letter-exchange', severity };
}

/** From RabbitMQ 4.3, a quorum queue can hold a requeued message back. Nothing requeues in a wait queue. */
function delayedRetry(settings: QueueSettings, role: QueueRole): Risk | undefined {
  const setting = settings.choice('delayed-retry-type');
  if (!setting || setting.value === 'disabled' || settings.queue.type !== 'quorum' || role === 'wait')
    return undefined;
  const effect =
    role === 'poison'
      ? 'parked messages that a reader has requeued are hidden for a while'
      : 'messages that a stopping consumer returns come late, and behind newer ones';
  return { kind: 'delayed-retry', setting, effect, severity: 'warning' };
}

/** A quorum queue dead-letters safely only while its overflow is `reject-publish`. */
function waitOverflow(settings: QueueSettings): Risk | undefined {
  const setting = settings.choice('overflow');
  if (settings.queue.type !== 'quorum' || !setting || setting.value === 'reject-publish') return undefined;
  const effect = 'a message can be lost on its way back to the work queue';
  return { kind: 'dead-lettering', setting, effect };
}
