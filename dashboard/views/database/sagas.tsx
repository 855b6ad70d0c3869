import type { VNode } from 'preact';
import type { SagaDetail } from '../../../lib/operations/dashboard/database-protocol.js';
import { endingOf } from '../../../lib/persistence/browsing/outcomes.js';
import type { ShownSaga } from '../../../lib/persistence/browsing/shown-rows.js';
import type { SagaName } from '../../../lib/persistence/store/status-store.js';
import { Badge, Callout, Placeholder, Time } from '../../components/feedback.js';
import { Card, PageHeading, Search } from '../../components/sections.js';
import { type Address, linkTo } from '../../data/address.js';
import { call } from '../../data/api.js';
import { useDashboard } from '../../data/dashboard-context.js';
import { useLive, useLiveValue } from '../../data/use-live.js';
import { Choices, qualified } from './choices.js';
import { LiveList, LiveResult } from './live-result.js';

export type Kind = Readonly<Record<keyof SagaName | 'connection', string>>;

const linkToSaga = ({ name, ...where }: Kind, key: string): string => linkTo(['sagas', name, key], where);

/** Only an ending that is known to be a step's looks like a success. */
export function StatusBadge({ saga }: { saga: Pick<ShownSaga, 'status' | 'endedBy'> }): VNode {
  if (saga.status === 'running') return <Badge>running</Badge>;
  return (
    <Badge tone={saga.endedBy && (saga.endedBy.kind === 'step' ? 'ok' : 'warning')}>{endingOf(saga)}</Badge>
  );
}

function SagaRow({ kind, saga }: { kind: Kind; saga: ShownSaga }): VNode {
  const { key, status, state, stateError, listensTo, dueAt, unscheduled } = saga;
  const [timeout, due] = Object.entries(dueAt).sort(([, a], [, b]) => Date.parse(a) - Date.parse(b))[0] ?? [];
  return (
    <li>
      <div class="grow">
        <a href={linkToSaga(kind, key)}>
          <strong>{key}</strong>
        </a>{' '}
        {status === 'completed' && <StatusBadge saga={saga} />}{' '}
        {stateError && <Badge tone="critical">unreadable</Badge>}
        {status === 'running' && listensTo.length > 0 && (
          <span class="muted small">waits for {listensTo.join(', ')}</span>
        )}
        <p class="preview muted">{state}</p>
      </div>
      <div class="aside small">
        {status === 'running' ? 'Started' : 'Last changed'}{' '}
        <Time at={status === 'running' ? saga.startedAt : saga.updatedAt} />
        {timeout !== undefined && (
          <p class="muted">
            Timeout {timeout} {unscheduled.includes(timeout) ? 'is no longer scheduled' : <Time at={due} />}
          </p>
        )}
      </div>
    </li>
  );
}

/** A key is looked up at once, whatever the saga's status, while the filter has a whole list to read. */
function ExactKey({ kind, text }: { kind: Kind; text: string }): VNode | null {
  const saga = useLiveValue<SagaDetail | null>('saga', { ...kind, key: text }).answer?.value;
  if (!saga) return null;
  return (
    <Callout
      title={`A saga has the key ${saga.key}`}
      button={
        <a class="button" href={linkToSaga(kind, saga.key)}>
          Open it
        </a>
      }
    >
      <StatusBadge saga={saga} />
    </Callout>
  );
}

function SagaList({ kind, query: { contains, ...query } }: { kind: Kind; query: Address['query'] }): VNode {
  const status = query.status === 'completed' ? 'completed' : 'running';
  const { name, ...where } = kind;
  const link = (change: Address['query']): string =>
    linkTo(['sagas', name], { ...where, status, contains, ...change });
  const choices = Object.entries({ running: 'Running', completed: 'Ended' }).map(([choice, label]) => ({
    label,
    href: link({ status: choice }),
    isCurrent: choice === status,
  }));
  const tools = (
    <>
      <Choices label="Status" choices={choices} />
      <Search
        label="Filter by key or state"
        value={contains}
        onSearch={(text) => location.assign(link({ contains: text }))}
      />
    </>
  );
  const none = status === 'running' ? 'None is running' : 'None has ended';
  const empty = (
    <Placeholder title={contains ? `${none} that has this text` : none}>
      {contains && 'Masked values are not searched. '}A saga is kept from its first step until the retention
      period after its end.
    </Placeholder>
  );
  const params = { ...kind, status, contains };
  return (
    <>
      {contains && <ExactKey kind={kind} text={contains} />}
      <Card title={name} tools={tools}>
        <LiveList<ShownSaga> key={JSON.stringify(params)} name="sagas" params={params} empty={empty}>
          {(sagas) => (
            <ul class="rows records">
              {sagas.map((saga) => (
                <SagaRow key={saga.key} kind={kind} saga={saga} />
              ))}
            </ul>
          )}
        </LiveList>
      </Card>
    </>
  );
}

async function kindsOf(connection: string): Promise<Kind[]> {
  return (await call<SagaName[]>('GET', 'saga-names', { connection })).map((kind) => ({
    ...kind,
    connection,
  }));
}

export function SagasView({ name, query }: { name: string | undefined; query: Address['query'] }): VNode {
  const connections = useDashboard().overview.connections.flatMap((each) => (each.outbox ? each.name : []));
  const live = useLive(connections, async () => (await Promise.all(connections.map(kindsOf))).flat());
  const kinds = live.answer?.value ?? [];
  const { connection = 'default', owner } = query;
  const listed = kinds.find(
    (kind) =>
      name === undefined ||
      (kind.name === name && kind.connection === connection && kind.owner === (owner ?? kind.owner)),
  );
  // A saga whose class has been removed may still have rows.
  const chosen =
    listed ?? (name !== undefined && owner !== undefined ? { connection, owner, name } : undefined);
  const choices = kinds.map((kind) => ({
    label: qualified(kind, kinds, 'name', 'owner', 'connection'),
    href: linkTo(['sagas', kind.name], { connection: kind.connection, owner: kind.owner }),
    isCurrent: kind === chosen,
  }));
  return (
    <>
      <PageHeading
        title="Sagas"
        subtitle="Running sagas come oldest first, so one that is stuck is at the top."
      >
        <Choices label="Sagas" choices={choices} />
      </PageHeading>
      {chosen ? (
        <SagaList kind={chosen} query={query} />
      ) : (
        <Card>
          <LiveResult live={live}>
            {() => (
              <Placeholder title={name === undefined ? 'There are no sagas' : 'There is no such saga'} />
            )}
          </LiveResult>
        </Card>
      )}
    </>
  );
}
