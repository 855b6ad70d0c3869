import type { VNode } from 'preact';
import type { ShownRow } from '../../../lib/persistence/browsing/shown-rows.js';
import { PropertyCards } from '../../components/facts.js';
import { Badge, Placeholder } from '../../components/feedback.js';
import { MessageBody } from '../../components/message-body.js';
import { Card, PageHeading } from '../../components/sections.js';
import { linkTo } from '../../data/address.js';
import { useLiveValue } from '../../data/use-live.js';
import { counted, destinationOf, fullTime, size } from '../../format.js';
import { LiveResult, useSecrets } from './live-result.js';
import { RowButtons, RowTimes } from './outbox-list.js';

type RowName = Readonly<{ connection: string; owner: string | undefined; id: string }>;

function Content({ name, row }: { name: RowName; row: ShownRow }): VNode {
  const [shown, notice] = useSecrets('outbox-row', name, row, row.error ?? '');
  const { owner, createdAt, dueAt, state, waiting } = row;
  const { headers = {}, timestamp: _, ...properties } = shown.properties;
  const facts = [
    ['Owner', owner],
    ['Exchange', shown.exchange || '(default)'],
    ['Routing key', shown.routingKey],
    ['Key', shown.key ?? undefined],
    ['Holds up', waiting > 0 ? counted(waiting, 'message') : undefined],
    ['Schedule id', shown.scheduleId ?? undefined],
    ['Added', createdAt === null ? undefined : fullTime(createdAt)],
    [state === 'stuck' ? 'Next try' : 'Due', dueAt === null ? undefined : fullTime(dueAt)],
  ] as const;
  return (
    <>
      {notice}
      <div class="columns-2">
        <div class="stack">
          {shown.error !== null && (
            <Card title="Why it was refused">
              <p class="failure error-text">{shown.error}</p>
            </Card>
          )}
          <Card
            title="Body"
            tools={
              <span class="muted small">
                {size(row.bodyBytes)}
                {row.encoding === 'base64' && ', binary'}
              </span>
            }
          >
            <MessageBody message={shown} remedy={`“warren outbox show ${row.id}” prints all of it.`} />
          </Card>
        </div>
        <PropertyCards first={facts} properties={properties} headers={headers} />
      </div>
    </>
  );
}

export function OutboxRowView(name: RowName): VNode {
  const { connection, owner, id } = name;
  const live = useLiveValue<ShownRow | null>('outbox-row', name);
  const row = live.answer?.value;
  const list =
    row?.state === 'scheduled'
      ? (['Scheduled', linkTo(['scheduled'], { connection, owner })] as const)
      : (['Outbox', linkTo(['outbox'], { connection, owner, state: row?.state })] as const);
  const subtitle = row && (
    <>
      <Badge tone={row.state === 'stuck' ? 'critical' : 'neutral'}>{row.state}</Badge> Row {row.id} ·{' '}
      <RowTimes row={row} />
    </>
  );
  return (
    <>
      <PageHeading title={(row && destinationOf(row)) || `Row ${id}`} trail={[list]} subtitle={subtitle}>
        {row && <RowButtons state={row.state} rows={[row]} connection={connection} />}
      </PageHeading>
      <LiveResult live={live}>
        {(found) =>
          found ? (
            <Content name={name} row={found} />
          ) : (
            <Card>
              <Placeholder title="No row has this id now">
                The database keeps no record of whether it was sent, discarded or cancelled. A scheduled
                message gets a new id when it becomes due.
              </Placeholder>
            </Card>
          )
        }
      </LiveResult>
    </>
  );
}
