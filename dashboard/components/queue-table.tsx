import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { linkToQueue } from '../data/address.js';
import { concernsOf } from '../data/concerns.js';
import { useDashboard } from '../data/dashboard-context.js';
import { keyOf, type Queue } from '../data/depth-history.js';
import { counted, number } from '../format.js';
import { ConsumerBadge, useConsumers } from './consumer-list.js';
import { Sparkline } from './depth-charts.js';
import { Badge, Placeholder } from './feedback.js';
import { Icon } from './icon.js';
import { Card, Pager } from './sections.js';

const PAGE_SIZE = 50;
const RANK = { critical: 0, warning: 1, ok: 2, neutral: 2 } as const;

const Count = ({ value, extra = '' }: { value: number | null; extra?: string }): VNode => (
  <td class={`count ${value ? '' : 'muted'} ${extra}`}>{number(value)}</td>
);

export function QueueTable({ isStale }: { isStale: boolean }): VNode {
  const dashboard = useDashboard();
  const { queues, history, overview } = dashboard;
  const [filter, setFilter] = useState('');
  const [wantedOffset, setOffset] = useState(0);
  const unusual = useConsumers().filter(
    ({ state, circuit, failing }) => state !== 'consuming' || circuit === 'open' || failing,
  );
  const consumerOf = new Map(
    unusual.map((consumer) => [keyOf({ ...consumer, name: consumer.queue }), consumer]),
  );
  const concerns = concernsOf(dashboard).reverse();
  const worst = new Map(
    concerns.map(({ connection, queue = '', severity }) => [keyOf({ connection, name: queue }), severity]),
  );
  const unread = overview.connections.filter(({ status }) => !status.value).map(({ name }) => name);
  const toneOf = (queue: Queue): keyof typeof RANK =>
    isStale || unread.includes(queue.connection) ? 'neutral' : (worst.get(keyOf(queue)) ?? 'ok');
  const matching = queues
    .filter(({ name }) => name.toLowerCase().includes(filter.trim().toLowerCase()))
    .map((queue) => ({ queue, tone: toneOf(queue) }))
    .sort((a, b) => RANK[a.tone] - RANK[b.tone]);
  const offset = wantedOffset < matching.length ? wantedOffset : 0;

  if (queues.length === 0) {
    const remedy = overview.instance
      ? 'A queue appears here when a handler of this app consumes it.'
      : 'Check the vhost, or start the app that declares them.';
    return (
      <Card title="Queues">
        {unread.length > 0 ? (
          <Placeholder title="The queues cannot be listed">
            They appear as soon as the broker answers.
          </Placeholder>
        ) : (
          <Placeholder title="No work queues">{remedy}</Placeholder>
        )}
      </Card>
    );
  }
  const search = (
    <input
      type="search"
      aria-label="Filter queues"
      placeholder={`Filter ${counted(queues.length, 'queue')}`}
      value={filter}
      onInput={(event) => {
        setFilter(event.currentTarget.value);
        setOffset(0);
      }}
    />
  );
  return (
    <Card title="Queues" tools={search}>
      {matching.length === 0 ? (
        <Placeholder title="No queue has that in its name">Shorten the filter, or clear it.</Placeholder>
      ) : (
        <table>
          <thead>
            <tr>
              <th>Queue</th>
              <th class="count wide-only">Consumers</th>
              <th class="count">Ready</th>
              <th class="count">Waiting</th>
              <th class="count">Parked</th>
              <th class="trend wide-only">Trend</th>
            </tr>
          </thead>
          <tbody>
            {matching.slice(offset, offset + PAGE_SIZE).map(({ queue, tone }) => {
              const consumer = consumerOf.get(keyOf(queue));
              return (
                <tr key={keyOf(queue)}>
                  <th scope="row">
                    <div class="named">
                      <Icon name={tone} label={tone === 'neutral' ? 'not known' : tone} />
                      <div>
                        <a href={linkToQueue(queue)}>{queue.name}</a>{' '}
                        {overview.connections.length > 1 && <Badge>{queue.connection}</Badge>}{' '}
                        {consumer && <ConsumerBadge consumer={consumer} />}
                      </div>
                    </div>
                  </th>
                  <Count value={queue.consumers} extra="wide-only" />
                  <Count value={queue.ready} />
                  <Count value={queue.waiting} />
                  {queue.parked ? (
                    <td class="count">
                      <a
                        class="parked-count"
                        href={linkToQueue(queue, ['parked'])}
                        aria-label={`${number(queue.parked)} parked in ${queue.name}`}
                      >
                        {number(queue.parked)}
                      </a>
                    </td>
                  ) : (
                    <Count value={queue.parked} />
                  )}
                  <td class="trend wide-only">
                    <Sparkline series={history.of(queue)} />
                  </td>
                </tr>
              );
            })}
          </tbody>
        </table>
      )}
      <Pager offset={offset} pageSize={PAGE_SIZE} total={matching.length} onMove={setOffset} />
    </Card>
  );
}
