import type { VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import { MAX_ROWS, type SagaRow } from '../../lib/operations/dashboard/protocol.js';
import { Code } from '../components/code.js';
import { Badge, Placeholder, Time } from '../components/feedback.js';
import { RowsResult } from '../components/rows-result.js';
import { Card, PageHeading, Search } from '../components/sections.js';
import { type Address, linkTo } from '../data/address.js';
import { indented } from '../data/body-text.js';
import { useDashboard } from '../data/dashboard-context.js';
import { useRows } from '../data/use-rows.js';

interface Props {
  readonly connection: string;
  readonly saga: string;
  readonly query: Address['query'];
}

const RELOAD_MS = 3000;

function endingOf({ endedBy }: SagaRow): string {
  if (endedBy?.kind === 'step') return `ended by ${endedBy.event}`;
  if (endedBy?.kind === 'timeout') return `timed out: ${endedBy.timeout}`;
  return endedBy ? 'aborted' : 'completed';
}

function StatusBadge({ row }: { row: SagaRow }): VNode {
  if (row.status === 'running') return <Badge>running</Badge>;
  return <Badge tone={row.endedBy && row.endedBy.kind !== 'step' ? 'warning' : 'ok'}>{endingOf(row)}</Badge>;
}

/** What the saga waits for and until when, or why it was aborted. */
function Facts({
  row: { status, listensTo, timeouts, dueAt, endedBy, version, stateError },
}: {
  row: SagaRow;
}): VNode {
  const facts = [
    listensTo.length > 0 && `${status === 'running' ? 'Waits for' : 'Still takes'} ${listensTo.join(', ')}`,
    ...timeouts.map((timeout) => (
      <>
        The timeout {timeout} is due <Time at={dueAt[timeout]} />
      </>
    )),
    endedBy?.kind === 'abort' && endedBy.reason && `Reason for the abort: ${endedBy.reason}`,
    version > 1 && `The state has version ${version}`,
    stateError && `This instance cannot step it: ${stateError}`,
  ];
  return (
    <>
      {facts.filter(Boolean).map((fact, index) => (
        <p key={index} class="card-footer muted small">
          {fact}
        </p>
      ))}
    </>
  );
}

function Instances({ connection, saga, query: { key, status = 'running' } }: Props): VNode {
  const result = useRows<SagaRow>('sagas', { connection, saga, key, status });
  // Each answer, and each failure, starts the wait for the next, so slow answers never overlap.
  useEffect(() => {
    if (!result.rows && (!result.error || result.error.code === 'UNAUTHORIZED')) return undefined;
    const timer = window.setTimeout(result.reload, RELOAD_MS);
    return () => window.clearTimeout(timer);
  }, [result.rows, result.error]);
  const link = (query: Address['query']): string => linkTo(['sagas', saga], { connection, ...query });
  const tools = (
    <>
      <nav class="choices" aria-label="Status">
        {['running', 'completed'].map((choice) => (
          <a
            key={choice}
            href={link({ status: choice })}
            aria-current={!key && choice === status ? 'true' : undefined}
          >
            {choice}
          </a>
        ))}
      </nav>
      <Search label="Key" value={key} onSearch={(text) => location.assign(link({ key: text }))} />
    </>
  );
  const empty = key ? (
    <Placeholder title="No saga has this key">
      The key must match exactly. A completed saga is deleted after the retention period.
    </Placeholder>
  ) : (
    <Placeholder title={`None is ${status}`}>
      A saga appears here when its first message has been handled.
    </Placeholder>
  );
  return (
    <Card title={saga} tools={tools}>
      <RowsResult result={result} empty={empty}>
        {(rows) => (
          <>
            {rows.map((row) => (
              <details key={row.key} open={rows.length === 1}>
                <summary>
                  <strong class="grow">{row.key}</strong>
                  <span class="muted small">
                    Started <Time at={row.startedAt} />, changed <Time at={row.updatedAt} />
                  </span>
                  {row.stateError && <Badge tone="critical">unreadable</Badge>}
                  <StatusBadge row={row} />
                </summary>
                <Code label={`State of ${row.key}`} text={indented(row.state)} look="json" />
                <Facts row={row} />
                {row.isTruncated && (
                  <p class="card-footer muted small">
                    This is only the start of the state.{!key && ' Find the saga by its key to see more.'}
                  </p>
                )}
              </details>
            ))}
            {rows.length >= MAX_ROWS && (
              <p class="card-footer muted small">These are the first {MAX_ROWS}. Find another by its key.</p>
            )}
          </>
        )}
      </RowsResult>
    </Card>
  );
}

export function SagasView({ name, query }: { name: string | undefined; query: Address['query'] }): VNode {
  const all = useDashboard().overview.connections.flatMap(({ name: connection, sagas }) =>
    sagas.map((saga) => ({ connection, saga })),
  );
  const chosen = all.find(
    ({ connection, saga }) =>
      name === undefined || (saga === name && connection === (query.connection ?? 'default')),
  );
  return (
    <>
      <PageHeading
        title="Sagas"
        subtitle="Running sagas come oldest first, so one that is stuck is at the top."
      >
        {(all.length > 1 || !chosen) && (
          <nav class="choices" aria-label="Sagas">
            {all.map((item, index) => (
              <a
                key={index}
                href={linkTo(['sagas', item.saga], { connection: item.connection })}
                aria-current={item === chosen ? 'true' : undefined}
              >
                {item.saga}
              </a>
            ))}
          </nav>
        )}
      </PageHeading>
      {chosen ? (
        <Instances {...chosen} query={query} />
      ) : (
        <Card>
          <Placeholder title="This app has no such saga">Choose one of the names above.</Placeholder>
        </Card>
      )}
    </>
  );
}
