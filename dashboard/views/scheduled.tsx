import type { VNode } from 'preact';
import type { Reading } from '../../lib/operations/dashboard/protocol.js';
import type { OutboxStatus } from '../../lib/persistence/views.js';
import { Placeholder, Time } from '../components/feedback.js';
import { Card, PageHeading } from '../components/sections.js';
import { useDashboard } from '../data/dashboard-context.js';
import { destinationOf, fullTime, number, sentence } from '../format.js';

function Schedule({ outbox }: { outbox: Reading<OutboxStatus> }): VNode {
  if (!outbox.value)
    return (
      <Placeholder tone="critical" title="The database cannot be asked">
        {sentence(outbox.error)} The page keeps trying.
      </Placeholder>
    );
  const { scheduled, scheduledMessages: rows } = outbox.value;
  if (rows.length === 0)
    return (
      <Placeholder title="Nothing is scheduled">
        A message that is added to the outbox with the option “at” waits here until it is due.
      </Placeholder>
    );
  return (
    <>
      <ul class="rows">
        {rows.map((row) => (
          <li key={row.id}>
            <div class="grow">
              <strong>{destinationOf(row)}</strong>
              <p class="muted small">
                {[row.scheduleId ?? `Row ${row.id}`, row.key && `key ${row.key}`].filter(Boolean).join(' · ')}
              </p>
            </div>
            <div class="aside">
              <Time at={row.dueAt} />
              <p class="muted small">{fullTime(row.dueAt)}</p>
            </div>
          </li>
        ))}
      </ul>
      {scheduled > rows.length && (
        <p class="card-footer muted small">
          These are the first {number(rows.length)} of {number(scheduled)}.
        </p>
      )}
    </>
  );
}

export function ScheduledView(): VNode {
  const { connections } = useDashboard().overview;
  return (
    <>
      <PageHeading
        title="Scheduled messages"
        subtitle="Messages that wait in the outbox until their time, with the timeouts of sagas."
      />
      {connections.map(
        ({ name, outbox }) =>
          outbox && (
            <Card key={name} title={name === 'default' ? 'Due next' : `Due next (${name})`}>
              <Schedule outbox={outbox} />
            </Card>
          ),
      )}
    </>
  );
}
