import { Fragment, type VNode } from 'preact';
import type { OutboxStatus } from '../../lib/persistence/views.js';
import { discardRowAction, retryRowAction } from '../actions/app-actions.js';
import { Callout, Placeholder, Time } from '../components/feedback.js';
import { Card, PageHeading } from '../components/sections.js';
import { useDashboard } from '../data/dashboard-context.js';
import { counted, destinationOf, duration, number } from '../format.js';

interface Props {
  readonly connection: string;
  readonly outbox: OutboxStatus;
  readonly title?: string;
}

export function OutboxFigures({ connection, outbox, title = 'Outbox' }: Props): VNode {
  const { backlog, oldestAgeMs, stuck: stuckCount, scheduled } = outbox;
  const figures = [
    ['Backlog', number(backlog)],
    ['Oldest has waited', backlog === 0 ? '–' : duration(oldestAgeMs)],
    ['Stuck', number(stuckCount)],
    ['Scheduled', number(scheduled)],
  ];
  return (
    <Card
      title={connection === 'default' ? title : `${title} (${connection})`}
      tools={
        <span class="muted small">
          {outbox.leader === null ? 'No relay is running' : `Relay: ${outbox.leader}`}
        </span>
      }
    >
      <dl class="figures">
        {figures.map(([label, value]) => (
          <div key={label}>
            <dt class="muted">{label}</dt>
            <dd class={label === 'Stuck' && stuckCount > 0 ? 'figure critical' : 'figure'}>{value}</dd>
          </div>
        ))}
      </dl>
    </Card>
  );
}

function StuckRows({ connection, outbox: { stuckMessages: stuck, stuck: stuckCount } }: Props): VNode {
  const { overview, propose } = useDashboard();
  if (stuck.length === 0)
    return (
      <Placeholder tone="ok" title="Nothing is stuck">
        A message that the broker refuses appears here, with the reason.
      </Placeholder>
    );
  return (
    <>
      <ul class="rows">
        {stuck.map((row) => (
          <li key={row.id}>
            <div class="grow">
              <strong>{destinationOf(row)}</strong>
              <p class="error-text">{row.error}</p>
              <p class="muted small">
                Row {row.id} · {counted(row.attempts, 'attempt')}
                {' · next try '}
                <Time at={row.retryAt} />
                {row.waiting > 0 && ` · holds up ${counted(row.waiting, 'message')} with the key ${row.key}`}
              </p>
            </div>
            {!overview.readOnly && (
              <div class="buttons">
                <button onClick={() => propose(retryRowAction(row, connection))}>Retry</button>
                <button class="risky" onClick={() => propose(discardRowAction(row, connection))}>
                  Discard
                </button>
              </div>
            )}
          </li>
        ))}
      </ul>
      {stuckCount > stuck.length && (
        <p class="card-footer muted small">
          These are the first {number(stuck.length)} of {number(stuckCount)}.
        </p>
      )}
    </>
  );
}

export function OutboxView(): VNode {
  const { overview, concerns } = useDashboard();
  return (
    <>
      <PageHeading
        title="Outbox"
        subtitle="Messages that are committed to the database, and have not reached the broker yet."
      />
      {overview.connections.map((connection) => {
        const { name, outbox } = connection;
        return (
          <Fragment key={name}>
            {concerns
              .filter((one) => one.connection === name && ['outbox', 'database'].includes(one.kind))
              .map(({ severity, problem }, index) => (
                <Callout key={index} tone={severity} title={problem} />
              ))}
            {outbox?.value && (
              <>
                <OutboxFigures connection={name} outbox={outbox.value} title="Messages" />
                <Card title="Stuck rows">
                  <StuckRows connection={name} outbox={outbox.value} />
                </Card>
              </>
            )}
          </Fragment>
        );
      })}
    </>
  );
}
