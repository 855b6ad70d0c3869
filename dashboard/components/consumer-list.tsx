import type { VNode } from 'preact';
import { ownPauseAction, storedPauseAction } from '../actions/consumer-actions.js';
import { linkToQueue } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import { keyOf, type Queue } from '../data/depth-history.js';
import type { Consumer } from '../data/snapshot.js';
import { counted, number, pauseText, sentence } from '../format.js';
import { Badge } from './feedback.js';
import type { Tone } from './icon.js';

const TONES = { consuming: 'ok', standby: 'neutral', paused: 'warning', down: 'critical' } as const;

export function stateOf({ state, circuit, failing, stalled }: Consumer): readonly [Tone, string] {
  if (state === 'consuming' && circuit === 'open') return ['critical', 'breaker open'];
  if (state === 'consuming' && failing) return ['critical', 'failing'];
  return [TONES[state], stalled ? 'stalled' : state];
}

/** Each queue's consumers, by `keyOf` the queue. */
export function byQueue(consumers: readonly Consumer[]): Map<string, Consumer[]> {
  const groups = new Map<string, Consumer[]>();
  for (const consumer of consumers) {
    const key = keyOf({ connection: consumer.connection, name: consumer.queue });
    if (!groups.get(key)?.push(consumer)) groups.set(key, [consumer]);
  }
  return groups;
}

function factsOf({ state, error, failing = [], limit, fairTurns, pausedEverywhere }: Consumer): string[] {
  return [
    state === 'standby' && 'another instance is active on this ordered queue',
    state === 'paused' && !pausedEverywhere && 'on this instance only',
    error,
    ...failing.map(({ handler, error: cause }) => `${handler}: ${cause}`),
    limit &&
      `shared limit "${limit.name}": ${number(limit.running)} running, ${number(limit.waiting)} held back`,
    fairTurns?.state === 'deferring' && "it moves a busy key's messages aside",
    fairTurns?.state === 'off' && `fair turns are off: ${fairTurns.error}`,
  ].flatMap((fact) => (fact ? sentence(fact) : []));
}

function InstanceRow({ consumer }: { consumer: Consumer }): VNode {
  const { overview, propose } = useDashboard();
  const { queue, instance, state, pausedEverywhere, ignoresPause } = consumer;
  const [tone, label] = stateOf(consumer);
  const verb = state === 'paused' ? !pausedEverywhere && 'Resume' : ignoresPause && 'Pause';
  return (
    <li>
      <span class="state">
        <Badge tone={tone}>{label}</Badge>
      </span>
      <p class="grow small">
        <span class="muted instance">{instance}</span> {factsOf(consumer).join(' ')}
      </p>
      {verb && !overview.readOnly && (
        <button
          aria-label={`${verb} ${queue} on ${instance}`}
          onClick={() => propose(ownPauseAction(consumer))}
        >
          {verb} here
        </button>
      )}
    </li>
  );
}

function QueueRow({ consumers, queue }: { consumers: readonly Consumer[]; queue: Queue | undefined }): VNode {
  const { overview, instances, propose } = useDashboard();
  const first = consumers[0]!;
  // The broker's word is newer than an instance's, which follows within five seconds.
  const pause = queue ? queue.paused : consumers.find((one) => one.pausedEverywhere)?.pausedEverywhere;
  const verb = pause ? 'Resume' : 'Pause';
  const handlers = [...new Set(consumers.flatMap((one) => one.handlers))].join(', ');
  const total =
    typeof queue?.consumers === 'number' && ` · ${counted(queue.consumers, 'consumer')} over all instances`;
  return (
    <li>
      <div class="grow">
        <strong>{queue ? <a href={linkToQueue(queue)}>{queue.name}</a> : first.queue}</strong>{' '}
        {overview.connections.length > 1 && <Badge>{first.connection}</Badge>}
        <p class="muted small">
          {handlers}
          {total}
          {queue?.standby && `, and ${number(queue.standby)} on standby`}
        </p>
        {pause && (
          <p class="small">
            {sentence(`Paused ${pauseText(pause)}`)}{' '}
            {queue?.consumers ? (
              <Badge tone="warning">still has {counted(queue.consumers, 'consumer')}</Badge>
            ) : null}
          </p>
        )}
      </div>
      {!overview.readOnly && (pause || consumers.some(({ ignoresPause }) => !ignoresPause)) && (
        <button
          class="even"
          aria-label={`${verb} ${first.queue}`}
          onClick={() => propose(storedPauseAction(first, pause, consumers.length < instances.length))}
        >
          {verb}
        </button>
      )}
      <ul class="instances">
        {consumers.map((consumer, index) => (
          <InstanceRow key={index} consumer={consumer} />
        ))}
      </ul>
    </li>
  );
}

/** One row for each queue, and under it what each instance says of its own consumer. */
export function ConsumerList({ consumers }: { consumers: readonly Consumer[] }): VNode {
  const queues = new Map(useDashboard().queues.map((queue) => [keyOf(queue), queue]));
  return (
    <ul class="rows">
      {[...byQueue(consumers)].map(([key, own]) => (
        <QueueRow key={key} consumers={own} queue={queues.get(key)} />
      ))}
    </ul>
  );
}
