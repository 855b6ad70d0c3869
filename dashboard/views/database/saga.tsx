import type { VNode } from 'preact';
import type { SagaDetail } from '../../../lib/operations/dashboard/database-protocol.js';
import { abortAction } from '../../actions/database-actions.js';
import { Code } from '../../components/code.js';
import { Facts } from '../../components/facts.js';
import { Badge, Callout, Placeholder, Time } from '../../components/feedback.js';
import { Card, PageHeading } from '../../components/sections.js';
import { linkTo } from '../../data/address.js';
import { indented } from '../../data/body-text.js';
import { useDashboard } from '../../data/dashboard-context.js';
import { useLiveValue } from '../../data/use-live.js';
import { fullTime, sentence } from '../../format.js';
import { LiveResult, useSecrets } from './live-result.js';
import { ParkedEvents } from './parked-events.js';
import { type Kind, StatusBadge } from './sagas.js';

type SagaId = Kind & { readonly key: string };

function endingSentence({ endedBy }: SagaDetail): string {
  if (!endedBy)
    return 'Not known. Release 0.2.0 ended it, and did not record whether by an event or by a timeout.';
  if (endedBy.kind === 'step') return `Its step for the event ${endedBy.event} completed it.`;
  if (endedBy.kind === 'timeout') return `Its timeout ${endedBy.timeout} became due, and completed it.`;
  return endedBy.reason ? `It was aborted: ${endedBy.reason}` : 'It was aborted.';
}

function Awaited({
  saga: { listensTo, timeouts, dueAt, unscheduled, hasClass },
}: {
  saga: SagaDetail;
}): VNode {
  return (
    <Card title="It waits for">
      <ul class="rows">
        {listensTo.map((event) => (
          <li key={event}>
            <span class="grow">
              The event <strong>{event}</strong>
            </span>
          </li>
        ))}
        {!hasClass && (
          <li class="muted">
            Its events are not known here, since only an app with the saga's class knows them.
          </li>
        )}
        {timeouts.map((timeout) => (
          <li key={timeout}>
            <div class="grow">
              The timeout <strong>{timeout}</strong>
              {unscheduled.includes(timeout) && (
                <p class="muted small">
                  <Badge tone="warning">no longer scheduled</Badge> Its message is on its way, is parked, or
                  was cancelled.
                </p>
              )}
            </div>
            <div class="aside small">
              Due <Time at={dueAt[timeout]} />
              {dueAt[timeout] && <p class="muted">{fullTime(dueAt[timeout])}</p>}
            </div>
          </li>
        ))}
        {timeouts.length === 0 && <li class="muted">No timeout is set, so it waits without a limit.</li>}
      </ul>
    </Card>
  );
}

function Content({ id, saga }: { id: SagaId; saga: SagaDetail }): VNode {
  const [shown, notice] = useSecrets('saga', id, saga, saga.revision);
  const { status, owner, version, listensTo, startedAt, updatedAt, stateError } = saga;
  const facts = [
    ['Owner', owner],
    ['Started', fullTime(startedAt)],
    ['Last changed', fullTime(updatedAt)],
    ['Version of the state', String(version)],
    ['Still takes', status === 'completed' && listensTo.length > 0 ? listensTo.join(', ') : undefined],
  ] as const;
  return (
    <>
      {stateError && (
        <Callout tone="critical" title="This instance cannot run its steps">
          {sentence(stateError)}
        </Callout>
      )}
      {notice}
      <div class="columns-2">
        <div class="stack">
          {status === 'running' ? (
            <Awaited saga={saga} />
          ) : (
            <Card title="How it ended">
              <p class="failure">{endingSentence(shown)}</p>
            </Card>
          )}
          <Card title="State">
            <Code label="State" text={indented(shown.state)} look="json" />
            {shown.isTruncated && (
              <p class="card-footer muted small">
                This is only the start. “warren saga show” prints all of it.
              </p>
            )}
          </Card>
        </div>
        <Card title="Details">
          <Facts facts={facts} />
        </Card>
      </div>
    </>
  );
}

export function SagaView({ id }: { id: SagaId }): VNode {
  const { overview, propose } = useDashboard();
  const { connection, owner, name, key } = id;
  const live = useLiveValue<SagaDetail | null>('saga', id);
  const saga = live.answer?.value;
  const trail = [
    ['Sagas', linkTo(['sagas'])],
    [name, linkTo(['sagas', name], { connection, owner, status: saga?.status })],
  ] as const;
  return (
    <>
      <PageHeading
        title={key}
        trail={trail}
        subtitle={
          saga && (
            <>
              <StatusBadge saga={saga} /> Started <Time at={saga.startedAt} />
            </>
          )
        }
      >
        {!overview.readOnly && saga?.status === 'running' && (
          <button class="risky" onClick={() => propose(abortAction(saga, connection))}>
            Abort
          </button>
        )}
      </PageHeading>
      <LiveResult live={live}>
        {(found) =>
          found ? (
            <Content id={id} saga={found} />
          ) : (
            <Card>
              <Placeholder title="No saga has this key">
                It has not started, or it ended before the retention period and was deleted.
              </Placeholder>
            </Card>
          )
        }
      </LiveResult>
      <h2>Parked events</h2>
      <ParkedEvents kind={id} sagaKey={key} />
    </>
  );
}
