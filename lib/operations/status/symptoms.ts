import type { LimitStatus } from '../../persistence/limits/limit-status.js';
import type { OutboxBacklog } from '../../persistence/views.js';
import type { ConsumerReport, InstanceReport, Outage } from './instance-report.js';
import { stuckFindings } from './movement.js';
import type { Finding, FindingKind, Status } from './status.js';
import { counted, duration, sentence } from './wording.js';

// Everything that can be seen to be wrong, before it is grouped by cause. The page bundles this file too.

/** What is known about one connection. The command has no `instances`, and a page has those that have answered it. */
export interface Evidence extends Pick<Status, 'queues' | 'findings' | 'alarms'> {
  readonly instances?: readonly (InstanceReport & { readonly instance?: string })[];
  /** The backlogs that were watched over AMQP, and since when each has not fallen and no handler was seen to start. */
  readonly unfallen?: readonly { readonly queue: string; readonly since: string }[];
  readonly outbox?: readonly OutboxBacklog[];
  readonly limits?: readonly Pick<LimitStatus, 'conflict'>[];
  readonly now: number;
}

export interface Symptom extends Partial<Omit<Finding, 'kind'>> {
  readonly severity: Finding['severity'];
  readonly kind:
    | FindingKind
    | Outage['kind']
    | 'not-falling'
    | 'consumer-down'
    | 'paused-here'
    | 'breaker-open'
    | 'limit'
    | 'outbox';
  readonly problem: string;
  /** A further sentence, which may change while the problem stays the same. */
  readonly detail?: string;
  /** The process that has it, unless it is the same for all. */
  readonly instance?: string;
}

/** A backlog this old means that the relay is not keeping up. */
const SLOW_OUTBOX_MS = 60_000;

/** A consumer whose limit makes it wait for longer leaves its queue meanwhile. */
const LONG_WAIT_MS = 60_000;

const OUTAGES: Record<Outage['kind'], readonly [problem: string, remedy: string]> = {
  broker: [
    'The broker cannot be reached',
    'Check RabbitMQ and the network. Any counts here are the last that were read.',
  ],
  alarm: [
    'The broker has a resource alarm, and blocks publishers',
    'Free memory or disk space on the broker, or work off its largest queues.',
  ],
  counts: ['The queues cannot be counted', 'Any counts here are the last that were read.'],
  database: [
    'The database cannot be used',
    'Check the database and the network. An app goes on by itself once it is back.',
  ],
};

function ofOutage({ kind, reason, since }: Outage): Symptom {
  const [problem, remedy] = OUTAGES[kind];
  const saysItself = /^not connected to the broker|cannot use its database/.test(reason);
  return {
    severity: 'critical',
    kind,
    since,
    problem: sentence(saysItself ? reason : `${problem}: ${reason}`),
    remedy,
  };
}

const ofConflict = (problem: string | null | undefined, queue?: string): Symptom[] =>
  problem ? [{ severity: 'warning', kind: 'limit', queue, problem }] : [];

function ofConsumer(consumer: ConsumerReport, { queues, now }: Evidence): Symptom[] {
  const { queue, state, error = 'it is attaching', failing = [], stoppedAt: since } = consumer;
  const onBroker = queues.find(({ name }) => name === queue);
  const critical = { queue, severity: 'critical' } as const;
  if (state === 'down') {
    const problem = sentence(
      `The consumer of "${queue}" is ${consumer.stalled ? 'stalled' : 'down'}: ${error}`,
    );
    return [{ ...critical, kind: 'consumer-down', since, problem }];
  }
  // The status has a finding for a stored pause.
  if (consumer.pausedEverywhere || onBroker?.paused) return [];
  if (state === 'paused') {
    const problem = `The consumer of "${queue}" is paused in its own process, and not for every instance.`;
    return [{ queue, severity: 'warning', kind: 'paused-here', since, problem }];
  }
  const symptoms = failing.map(({ handler, since: failedAt, error: cause }): Symptom => {
    const problem = sentence(`${handler} fails on every message: ${cause}`);
    return {
      ...critical,
      kind: 'failing',
      since: failedAt,
      problem,
      remedy: 'Check what the handler depends on.',
    };
  });
  if (consumer.circuit === 'open') {
    const remedy =
      'Messages stay in the queue. Check what the handler depends on; the breaker closes by itself.';
    symptoms.push({ ...critical, kind: 'breaker-open', problem: 'The circuit breaker is open.', remedy });
  }
  const { handlers, patienceMs, busySince, held } = consumer;
  const waiting = held + (onBroker?.ready ?? 0);
  return [...symptoms, ...stuckFindings({ queue, waiting, since: busySince, patienceMs, handlers }, now)];
}

function ofUnfallen({ queue, since }: { queue: string; since: string }): Symptom {
  const problem = `The backlog of "${queue}" does not fall.`;
  const remedy =
    'It is not known whether its consumers are stuck or only too slow. The management API tells.';
  return { severity: 'warning', kind: 'not-falling', queue, since, problem, remedy };
}

export function outboxSymptoms({
  owner,
  problem,
  stuck,
  backlog,
  scheduled,
  oldestAgeMs,
  leader,
  adoptedBy,
}: OutboxBacklog): Symptom[] {
  const outbox = (
    severity: Symptom['severity'],
    text: string,
    remedy?: string,
    detail?: string,
  ): Symptom[] => [{ severity, kind: 'outbox', problem: text, remedy, detail }];
  const whose = `the outbox's owner "${owner}"`;
  const refusal = `The broker refuses ${counted(stuck, 'message')} of ${whose}.`;
  // The time of the first refusal is not stored, so there is no `since`.
  const age = `The oldest message of ${whose} has waited ${duration(oldestAgeMs)}.`;
  const refused = stuck > 0 ? outbox('critical', refusal, 'See why with: warren outbox status', age) : [];
  if (problem !== null) return [...outbox('critical', problem), ...refused];
  if (stuck > 0) return refused;
  if (leader === null && adoptedBy === null && backlog + scheduled > 0)
    return outbox(
      'warning',
      `No relay runs for ${whose}, which has ${counted(backlog + scheduled, 'message')}.`,
    );
  if (oldestAgeMs <= SLOW_OUTBOX_MS) return [];
  return outbox('warning', age);
}

/** An instance knows a failing handler's name and error, and that it has left its queue only to wait for a limit. */
function isKnownBetter({ kind, queue }: Finding, instances: readonly InstanceReport[]): boolean {
  if (kind !== 'failing' && kind !== 'no-consumer') return false;
  const own = instances.flatMap(({ consumers }) =>
    consumers.filter((one) => one.queue === queue && one.state === 'consuming'),
  );
  if (kind === 'failing') return own.some(({ failing }) => failing);
  return own.some(({ circuit, patienceMs }) => circuit !== 'open' && patienceMs > LONG_WAIT_MS);
}

export function symptomsOf(evidence: Evidence): Symptom[] {
  const { instances = [], findings, alarms, unfallen = [], outbox = [], limits = [] } = evidence;
  const ofInstances = instances.flatMap(({ instance, outages, consumers }) => {
    const isCutOff = outages.some(({ kind }) => kind === 'broker');
    const symptoms = (isCutOff ? [] : consumers).flatMap((consumer) => [
      ...ofConsumer(consumer, evidence),
      ...ofConflict(consumer.limit?.conflict, consumer.queue),
    ]);
    return [...outages.filter(({ kind }) => !isCutOff || kind !== 'counts').map(ofOutage), ...symptoms].map(
      (symptom) => ({ ...symptom, instance }),
    );
  });
  return [
    ...(alarms?.length ? [ofOutage({ kind: 'alarm', reason: alarms.join(', ') })] : []),
    ...ofInstances,
    ...findings.filter((finding) => !isKnownBetter(finding, instances)),
    ...unfallen.map(ofUnfallen),
    ...outbox.flatMap(outboxSymptoms),
    ...limits.flatMap(({ conflict }) => ofConflict(conflict)),
  ];
}
