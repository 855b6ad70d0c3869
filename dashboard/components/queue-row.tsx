import type { VNode } from 'preact';
import { linkToQueue } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import type { Queue } from '../data/depth-history.js';
import type { Consumer } from '../data/snapshot.js';
import { counted, number } from '../format.js';
import { stateOf } from './consumer-list.js';
import { Sparkline } from './depth-charts.js';
import { Badge } from './feedback.js';
import { Icon, type Tone } from './icon.js';

interface Props {
  readonly queue: Queue;
  /** `neutral` when its counts are old, and its present state is not known. */
  readonly tone: Tone;
  readonly trend: string;
  readonly consumers: readonly Consumer[];
  /** Whether other work queues park in its poison queue too. */
  readonly isShared: boolean;
}

/** What sets the queue apart from one that simply works, by label. */
function badgesOf({ queue, consumers }: Props): Map<string, Tone> {
  const badges = new Map<string, Tone>(queue.paused ? [['paused', 'warning']] : []);
  for (const consumer of consumers) {
    const [tone, label] = stateOf(consumer);
    if (tone === 'critical' || (tone === 'warning' && !consumer.pausedEverywhere)) badges.set(label, tone);
    if (consumer.limit) badges.set(`limit ${consumer.limit.name}`, 'neutral');
  }
  return badges;
}

function Count({
  value,
  note,
  extra = '',
}: {
  value: number | null;
  note?: string | 0;
  extra?: string;
}): VNode {
  return (
    <td class={`count ${value ? '' : 'muted'} ${extra}`}>
      {number(value)}
      {note ? <p class="note">{note}</p> : null}
    </td>
  );
}

export function QueueRow(props: Props): VNode {
  const { overview, history } = useDashboard();
  const { queue, tone, trend, isShared } = props;
  const { name, consumers, standby, ready, deferred, waiting, parked } = queue;
  return (
    <tr class={tone === 'neutral' ? 'muted' : undefined}>
      <th scope="row">
        <div class="named">
          <Icon name={tone} label={tone === 'neutral' ? 'not known' : tone} />
          <div>
            <a href={linkToQueue(queue)}>{name}</a>{' '}
            {overview.connections.length > 1 && <Badge>{queue.connection}</Badge>}
            {tone !== 'neutral' &&
              [...badgesOf(props)].map(([label, badgeTone]) => (
                <Badge key={label} tone={badgeTone}>
                  {label}
                </Badge>
              ))}
            <p class="note narrow-only">
              {consumers !== null && `${counted(consumers, 'consumer')}, `}
              {trend}
            </p>
          </div>
        </div>
      </th>
      <Count value={consumers} note={standby && `+${number(standby)} standby`} extra="wide-only" />
      <Count value={ready} note={deferred && `${number(deferred)} deferred`} />
      <Count value={waiting} />
      {parked ? (
        <td class="count">
          <a
            class="parked-count"
            href={linkToQueue(queue, ['parked'])}
            aria-label={`${number(parked)} parked in ${isShared ? queue.poisonQueue : name}`}
          >
            {number(parked)}
          </a>
          {isShared && <p class="note">shared</p>}
        </td>
      ) : (
        <Count value={parked} />
      )}
      <td class="trend wide-only">
        <div class="named">
          <Sparkline series={history.of(queue)} />
          <span class={trend.startsWith('stuck') ? `small ${tone}` : 'small muted'}>{trend}</span>
        </div>
      </td>
    </tr>
  );
}
