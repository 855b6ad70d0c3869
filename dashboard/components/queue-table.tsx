import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { trendText } from '../../lib/operations/status/movement.js';
import { standstills } from '../../lib/operations/status/problems.js';
import { useDashboard } from '../data/dashboard-context.js';
import { keyOf, type Queue } from '../data/depth-history.js';
import { counted } from '../format.js';
import { byQueue } from './consumer-list.js';
import { Placeholder } from './feedback.js';
import { QueueRow } from './queue-row.js';
import { Card, Pager } from './sections.js';

const PAGE_SIZE = 50;
const RANK = { critical: 0, warning: 1, ok: 2, neutral: 2 } as const;

export function QueueTable({ isStale }: { isStale: boolean }): VNode {
  const { queues, consumers, concerns, overview } = useDashboard();
  const [filter, setFilter] = useState('');
  const [wantedOffset, setOffset] = useState(0);
  const consumersOf = byQueue(consumers);
  const worst = new Map(
    concerns
      .toReversed()
      .flatMap(({ connection, queues: names, severity }) =>
        names.map((name) => [keyOf({ connection, name }), severity]),
      ),
  );
  const unread = overview.connections.filter(({ status }) => !status.value).map(({ name }) => name);
  const toneOf = (queue: Queue): keyof typeof RANK =>
    isStale || unread.includes(queue.connection) ? 'neutral' : (worst.get(keyOf(queue)) ?? 'ok');
  const matching = queues
    .filter(({ name }) => name.toLowerCase().includes(filter.trim().toLowerCase()))
    .map((queue) => ({ queue, tone: toneOf(queue) }))
    .sort((a, b) => RANK[a.tone] - RANK[b.tone] || a.queue.name.localeCompare(b.queue.name));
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
              const neighbours = ({ connection }: { connection: string }): boolean =>
                connection === queue.connection;
              const stuckSince = standstills(concerns.filter(neighbours)).get(queue.name);
              return (
                <QueueRow
                  key={keyOf(queue)}
                  queue={queue}
                  tone={tone}
                  trend={tone === 'neutral' ? 'not known' : trendText(queue, stuckSince, overview.now)}
                  consumers={consumersOf.get(keyOf(queue)) ?? []}
                  isShared={queues.some(
                    (one) => one !== queue && neighbours(one) && one.poisonQueue === queue.poisonQueue,
                  )}
                />
              );
            })}
          </tbody>
        </table>
      )}
      <Pager offset={offset} pageSize={PAGE_SIZE} total={matching.length} onMove={setOffset} />
    </Card>
  );
}
