import { Fragment, type VNode } from 'preact';
import { useState } from 'preact/hooks';
import { lasted } from '../../lib/operations/status/movement.js';
import { linkTo, linkToQueue } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import type { Queue } from '../data/depth-history.js';
import type { Concern } from '../data/snapshot.js';
import { number, pauseText, sentence } from '../format.js';
import { Icon } from './icon.js';
import { ParkedAges } from './parked-ages.js';

const SHOWN_AT_FIRST = 6;
const SHOWN_PER_CLICK = 50;
const NAMED_QUEUES = 3;
const MAX_DETAILS = 200;

const PARTS: Partial<Record<string, string>> = {
  broker: 'Broker',
  alarm: 'Broker',
  counts: 'Counts',
  database: 'Database',
  outbox: 'Outbox',
};
const ON_CONSUMERS: readonly Concern['kind'][] = [
  'paused',
  'paused-here',
  'consumer-down',
  'breaker-open',
  'failing',
  'limit',
];

function Subject({ concern: { id, kind, connection, queues } }: { concern: Concern }): VNode {
  const part = PARTS[id] ?? PARTS[kind];
  if (part)
    return <strong class="subject">{connection === 'default' ? part : `${part} (${connection})`}</strong>;
  return (
    <strong class="subject">
      {queues.slice(0, NAMED_QUEUES).map((name, index) => (
        <Fragment key={name}>
          {index > 0 && ', '}
          <a href={linkToQueue({ connection, name })}>{name}</a>
        </Fragment>
      ))}
      {queues.length > NAMED_QUEUES && ` and ${number(queues.length - NAMED_QUEUES)} more`}
    </strong>
  );
}

/** Where the page can show more, or act. That takes the place of a remedy that names a command. */
function linkOf(
  { id, kind }: Concern,
  queue: Queue | undefined,
  hasConsumers: boolean,
): [href: string, label: string] | undefined {
  if (kind === 'parked' && queue) return [linkToQueue(queue, ['parked']), 'See why'];
  if (kind === 'outbox') return [linkTo(['outbox']), 'Open outbox'];
  return hasConsumers && id !== 'database' && ON_CONSUMERS.includes(kind)
    ? [linkTo(['consumers']), 'Consumers']
    : undefined;
}

/** `within` is the queue whose own view shows the row. */
function ConcernRow({ concern, within }: { concern: Concern; within: Queue | undefined }): VNode {
  const { overview, queues, instances } = useDashboard();
  const { severity, kind, connection, problem, remedy, since, details } = concern;
  const queue =
    within ?? queues.find((one) => one.connection === connection && one.name === concern.queues[0]);
  const link = linkOf(concern, queue, instances.length > 0);
  const isShared = kind === 'parked' && concern.queues.length > 1;
  const facts = [
    since && `For at least ${lasted(since, overview.now)}.`,
    instances.length > 1 && concern.instances.length > 0 && `On ${concern.instances.join(', ')}.`,
    details.length === 1 && details[0],
    isShared && `${number(concern.queues.length)} queues share it, and each lists its own messages.`,
    !(link && ['parked', 'paused', 'outbox'].includes(kind)) && remedy,
  ].filter(Boolean);
  return (
    <li>
      <Icon name={severity} label={severity} />
      <div class="grow">
        {!within && <Subject concern={concern} />}{' '}
        {kind === 'paused' && queue?.paused ? sentence(`Paused ${pauseText(queue.paused)}`) : problem}
        {facts.length > 0 && <p class="muted small">{facts.join(' ')}</p>}
        {kind === 'parked' && queue && <ParkedAges queue={queue} />}
        {details.length > 1 && (
          <details class="small">
            <summary>{number(details.length)} more with this cause</summary>
            <ul>
              {details.slice(0, MAX_DETAILS).map((detail) => (
                <li key={detail}>{detail}</li>
              ))}
              {details.length > MAX_DETAILS && <li>warren status --json lists the rest.</li>}
            </ul>
          </details>
        )}
      </div>
      {link && (
        <a class="button" href={link[0]} aria-label={queue ? `${link[1]}: ${queue.name}` : undefined}>
          {link[1]}
        </a>
      )}
    </li>
  );
}

export function ConcernList({ concerns, within }: { concerns: readonly Concern[]; within?: Queue }): VNode {
  const [shown, setShown] = useState(SHOWN_AT_FIRST);
  return (
    <>
      <ul class="rows concerns">
        {concerns.slice(0, shown).map((concern) => (
          <ConcernRow key={`${concern.connection} ${concern.id}`} concern={concern} within={within} />
        ))}
      </ul>
      {concerns.length > shown && (
        <div class="card-footer">
          <button onClick={() => setShown(shown + SHOWN_PER_CLICK)}>
            Show more ({number(concerns.length - shown)} left)
          </button>
        </div>
      )}
    </>
  );
}
