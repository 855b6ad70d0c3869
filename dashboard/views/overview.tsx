import type { VNode } from 'preact';
import { ConcernList } from '../components/concern-list.js';
import { DepthTiles } from '../components/depth-charts.js';
import { Icon } from '../components/icon.js';
import { QueueTable } from '../components/queue-table.js';
import { useDashboard } from '../data/dashboard-context.js';
import { clockTime, counted, sentence } from '../format.js';
import { DatabaseCards } from './database/database-cards.js';

export function OverviewView({ isStale }: { isStale: boolean }): VNode {
  const { overview, instances, queues, concerns, history, receivedAt } = useDashboard();
  const critical = concerns.filter(({ severity }) => severity === 'critical').length;
  const warnings = concerns.length - critical;
  const isDatabaseOnly = overview.connections.every((connection) => connection.isDatabaseOnly);
  const notes = new Set(overview.connections.flatMap(({ status }) => status.value?.notes ?? []));

  let [tone, verdict]: ['ok' | 'critical' | 'warning' | 'neutral', string] = [
    'ok',
    isDatabaseOnly ? 'Nothing in the database needs attention' : 'Nothing needs attention',
  ];
  if (isStale) [tone, verdict] = ['neutral', 'The present state is not known'];
  else if (critical > 0)
    [tone, verdict] = [
      'critical',
      `${counted(critical, 'problem')} ${critical === 1 ? 'needs' : 'need'} attention`,
    ];
  else if (warnings > 0) [tone, verdict] = ['warning', `${counted(warnings, 'warning')}, nothing urgent`];

  return (
    <>
      <section class="card">
        <div class={`verdict ${tone}`}>
          <Icon name={tone} />
          <h1 class="grow" aria-live="polite">
            {verdict}
          </h1>
          <span class="small">
            {critical > 0 && warnings > 0 && !isStale && `Also ${counted(warnings, 'warning')} · `}
            {isStale ? 'Last seen at' : 'Checked at'} {clockTime(receivedAt)}
          </span>
        </div>
        {concerns.length > 0 && <ConcernList concerns={concerns} />}
      </section>
      {!isDatabaseOnly && <DepthTiles queues={queues} series={history.total} />}
      {!isDatabaseOnly && <QueueTable isStale={isStale} />}
      <DatabaseCards />
      <footer class="muted small">
        {instances.length > 0 && (
          <p>
            Answered by {instances.join(', ')}. Of any other instance, the page sees only what the broker
            counts.
          </p>
        )}
        {[...notes].map((note) => (
          <p key={note}>{sentence(note)}</p>
        ))}
      </footer>
    </>
  );
}
