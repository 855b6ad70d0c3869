import type { ComponentChildren, VNode } from 'preact';
import { useRef } from 'preact/hooks';
import type { OutboxStatus } from '../../../lib/persistence/views.js';
import { Callout, Placeholder } from '../../components/feedback.js';
import { Card, PageHeading, Search } from '../../components/sections.js';
import { type Address, linkTo } from '../../data/address.js';
import { useDashboard } from '../../data/dashboard-context.js';
import { sentence } from '../../format.js';
import { Choices, qualified } from './choices.js';
import { OutboxFigures, RecurringJobs } from './database-cards.js';
import { DATABASE_AWAY } from './live-result.js';
import { OutboxList } from './outbox-list.js';

type Query = Address['query'];

interface Owner {
  readonly connection: string;
  readonly owner: string;
  /** Missing while the database is away. */
  readonly status?: OutboxStatus;
}

interface FrameProps {
  readonly section: string;
  readonly title: string;
  readonly subtitle: string;
  readonly query: Query;
  readonly above?: VNode;
  readonly children: (owner: Owner) => ComponentChildren;
}

/** Chooses the owner that the address names. An owner stays on offer once seen, through an outage and when its rows are gone. */
function OwnerFrame({ section, title, subtitle, query, above, children }: FrameProps): VNode {
  const { connections } = useDashboard().overview;
  const seen = useRef(new Map<string, Owner>()).current;
  for (const [key, { connection, owner }] of seen) seen.set(key, { connection, owner });
  for (const { name: connection, outbox } of connections)
    for (const status of outbox?.value ?? [])
      seen.set(`${connection} ${status.owner}`, { connection, owner: status.owner, status });
  const owners = [...seen.values()];
  const { connection = 'default', owner, state } = query;
  // An address without an owner opens the one in trouble, and stays with it when that is mended.
  const opened = useRef<Owner | undefined>(undefined);
  opened.current ??= owners.find(({ status }) => status?.stuck || status?.problem) ?? owners[0];
  const named = owner === undefined ? opened.current : { connection, owner };
  const chosen: Owner | undefined = named && (seen.get(`${named.connection} ${named.owner}`) ?? named);
  const outage = connections.find(({ outbox }) => outbox?.error)?.outbox?.error;
  const problems = new Set(
    chosen?.status && [chosen.status, ...chosen.status.unattended].map(({ problem }) => problem),
  );
  const choices = owners.map((each) => ({
    label: qualified(each, owners, 'owner', 'connection'),
    href: linkTo([section], { connection: each.connection, owner: each.owner, state }),
    isCurrent: each === chosen,
  }));
  return (
    <>
      <PageHeading title={title} subtitle={subtitle}>
        <Choices label="Owner" choices={choices} />
      </PageHeading>
      {above}
      {[...problems].map((problem) => problem && <Callout key={problem} tone="critical" title={problem} />)}
      {chosen ? (
        children(chosen)
      ) : (
        <Card>
          {outage === undefined ? (
            <Placeholder title="The outbox is empty, and no relay runs" />
          ) : (
            <Placeholder tone="critical" title={DATABASE_AWAY}>
              {sentence(outage)} The page keeps trying.
            </Placeholder>
          )}
        </Card>
      )}
    </>
  );
}

const Filter = ({ section, query }: { section: string; query: Query }): VNode => (
  <Search
    label="Filter by any text"
    value={query.contains}
    onSearch={(contains) => location.assign(linkTo([section], { ...query, contains }))}
  />
);

export function OutboxView({ query }: { query: Query }): VNode {
  const state = query.state === 'waiting' ? 'waiting' : 'stuck';
  const choices = (['Stuck', 'Waiting'] as const).map((label) => ({
    label,
    href: linkTo(['outbox'], { ...query, state: label.toLowerCase() }),
    isCurrent: label.toLowerCase() === state,
  }));
  const tools = (
    <>
      <Choices label="State" choices={choices} />
      <Filter section="outbox" query={query} />
    </>
  );
  return (
    <OwnerFrame
      section="outbox"
      title="Outbox"
      subtitle="Messages that are committed to the database, and that the broker has not confirmed yet."
      query={query}
    >
      {({ connection, owner, status }) => (
        <>
          {status && <OutboxFigures connection={connection} outbox={status} title={owner} />}
          <Card title="Messages" tools={tools}>
            <OutboxList
              key={JSON.stringify([connection, owner, query])}
              filter={{ connection, owner, state, contains: query.contains }}
            />
          </Card>
        </>
      )}
    </OwnerFrame>
  );
}

export function ScheduledView({ query }: { query: Query }): VNode {
  return (
    <OwnerFrame
      section="scheduled"
      title="Scheduled"
      subtitle="Work that waits for its time, with the timeouts of sagas."
      query={query}
      above={<RecurringJobs />}
    >
      {({ connection, owner }) => (
        <Card title="Scheduled messages" tools={<Filter section="scheduled" query={query} />}>
          <OutboxList
            key={JSON.stringify([connection, owner, query])}
            filter={{ connection, owner, state: 'scheduled', contains: query.contains }}
          />
        </Card>
      )}
    </OwnerFrame>
  );
}
