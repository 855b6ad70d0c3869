import type { ConsumerStatus } from '../../lib/consuming/pipeline/stage.js';
import type { ConnectionOverview } from '../../lib/operations/dashboard/protocol.js';
import type { Finding, Severity } from '../../lib/operations/status/status.js';
import { counted, duration, sentence } from '../format.js';
import { linkTo, linkToQueue } from './address.js';
import type { Snapshot } from './use-overview.js';

/** Something for the operator to look at, from whichever source. */
export interface Concern {
  readonly severity: Severity;
  readonly connection: string;
  /** The queue that it is about, if it is about one. */
  readonly queue?: string;
  readonly subject: string;
  readonly problem: string;
  readonly remedy?: string;
  readonly link?: { readonly href: string; readonly label: string };
}

/** A backlog this old means that the relay is not keeping up. */
const SLOW_OUTBOX_MS = 60_000;

/** A finding's remedy is written for the command line, which has no views and cannot see this instance's consumers. */
function ofFinding(
  { severity, kind, queue, problem, remedy }: Finding,
  { name: connection, consumers }: ConnectionOverview,
): Concern {
  const concern = { severity, connection, queue, subject: queue, problem };
  if (kind === 'parked')
    return {
      ...concern,
      link: { href: linkToQueue({ connection, name: queue }, ['parked']), label: 'See why' },
    };
  if (kind === 'paused' && consumers.some((consumer) => consumer.queue === queue))
    return { ...concern, link: { href: linkTo(['consumers']), label: 'Consumers' } };
  if (kind === 'no-consumer' && consumers.some((consumer) => consumer.queue === queue))
    return { ...concern, remedy: 'They are handled when this instance, or another, consumes again.' };
  return { ...concern, remedy };
}

/** This instance's own consumer knows the handler and the error, which the broker does not. */
function isToldByConsumer({ kind, queue }: Finding, consumers: readonly ConsumerStatus[]): boolean {
  return kind === 'failing' && consumers.some((consumer) => consumer.queue === queue && consumer.failing);
}

function ofLimit({ queue, limit }: ConsumerStatus, connection: string): Concern[] {
  if (!limit?.conflict) return [];
  const link = { href: linkTo(['consumers']), label: 'Consumers' };
  return [{ connection, queue, subject: queue, link, severity: 'warning', problem: limit.conflict }];
}

function ofConsumer(
  { queue, state, error, circuit, pausedEverywhere, failing = [] }: ConsumerStatus,
  connection: string,
): Concern[] {
  const about = {
    connection,
    queue,
    subject: queue,
    link: { href: linkTo(['consumers']), label: 'Consumers' },
  };
  if (state === 'down')
    return [
      {
        ...about,
        severity: 'critical',
        problem: sentence(`The consumer is down: ${error ?? 'it is attaching'}`),
      },
    ];
  // The status has a finding for a stored pause.
  if (pausedEverywhere) return [];
  if (state === 'paused') return [{ ...about, severity: 'warning', problem: 'Paused on this instance.' }];
  if (circuit !== 'open')
    return failing.map(({ handler, since, error: cause }) => ({
      ...about,
      severity: 'critical',
      problem: sentence(
        `${handler} has failed on every message for ${duration(Math.max(Date.now() - Date.parse(since), 0))}: ${cause}`,
      ),
      remedy: 'Check what the handler depends on.',
    }));
  const remedy =
    'Messages stay in the queue. Check what the handler depends on; the breaker closes by itself.';
  return [{ ...about, severity: 'critical', problem: 'The circuit breaker is open.', remedy }];
}

export function outboxConcerns({ name: connection, outbox }: ConnectionOverview): Concern[] {
  if (!outbox) return [];
  const about = { connection, subject: 'Outbox', link: { href: linkTo(['outbox']), label: 'Open outbox' } };
  const critical = (problem: string): Concern => ({
    ...about,
    severity: 'critical',
    problem: sentence(problem),
  });
  if (!outbox.value) return [critical(`The database cannot be asked: ${outbox.error}`)];
  const { stuck, oldestAgeMs, backlog, leader, adoptedBy, unattended } = outbox.value;
  const concerns = unattended.flatMap(({ owner, backlog: due, scheduled, problem, adoptedBy }): Concern[] => {
    if (problem !== null) return [critical(problem)];
    if (adoptedBy !== null) return [];
    const waiting = `The owner "${owner}" has ${counted(due + scheduled, 'message')} and no relay.`;
    return [{ ...about, severity: 'warning', problem: waiting }];
  });
  if (stuck > 0) concerns.push(critical(`The broker refuses ${counted(stuck, 'message')}`));
  if (backlog > 0 && leader === null && adoptedBy === null)
    concerns.push(critical(`No instance runs the relay, and its backlog is ${counted(backlog, 'message')}`));
  else if (stuck === 0 && oldestAgeMs > SLOW_OUTBOX_MS)
    concerns.push({
      ...about,
      severity: 'warning',
      problem: `The oldest message has waited ${duration(oldestAgeMs)}.`,
    });
  return concerns;
}

function ofConnection(overview: ConnectionOverview): Concern[] {
  const { name: connection, status, trouble, consumers } = overview;
  const broker = {
    severity: 'critical',
    connection,
    subject: connection === 'default' ? 'Broker' : `Broker (${connection})`,
  } as const;
  if (!status.value) {
    const remedy =
      'Check RabbitMQ and the network. Any counts here are the last that were read; the page keeps trying.';
    return [{ ...broker, problem: sentence(status.error), remedy }, ...outboxConcerns(overview)];
  }
  const isExplained =
    trouble === undefined || consumers.some(({ error }) => error && trouble.includes(error));
  return [
    ...(isExplained ? [] : [{ ...broker, problem: sentence(trouble) }]),
    ...consumers.flatMap((consumer) => ofConsumer(consumer, connection)),
    ...consumers.flatMap((consumer) => ofLimit(consumer, connection)),
    ...outboxConcerns(overview),
    ...status.value.findings
      .filter((finding) => !isToldByConsumer(finding, consumers))
      .map((finding) => ofFinding(finding, overview)),
  ];
}

/** Critical ones first. */
export function concernsOf({ overview }: Snapshot): Concern[] {
  const rank = ({ severity }: Concern): number => (severity === 'critical' ? 0 : 1);
  return overview.connections.flatMap(ofConnection).sort((a, b) => rank(a) - rank(b));
}
