import type { VNode } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import type { CauseList, CauseView } from '../../lib/operations/dashboard/parked-protocol.js';
import { PAGE_SIZE } from '../../lib/operations/dashboard/protocol.js';
import { Badge, Time } from '../components/feedback.js';
import { NothingParked, ParkedButtons, ScanResult } from '../components/scan-result.js';
import { Card, PageHeading, Pager, Search } from '../components/sections.js';
import { linkToQueue } from '../data/address.js';
import type { Queue } from '../data/depth-history.js';
import { useScan } from '../data/use-scan.js';
import { counted, number } from '../format.js';

function CauseRow({ queue, cause, total }: { queue: Queue; cause: CauseView; total: number }): VNode {
  const { id, reason, pattern, example, count, oldest, newest, fingerprints } = cause;
  const error = (count === 1 ? example : pattern) ?? 'No error was recorded';
  if (cause.isRemainder) {
    return (
      <li class="muted">
        The other {counted(count, 'message')} have too many causes to list. Deal with those above, and read
        again.
      </li>
    );
  }
  return (
    <li class="cause">
      <div class="share">
        <strong>{number(count)}</strong>
        <div class="share-bar" aria-hidden="true">
          <div style={{ width: `${(100 * count) / total}%` }} />
        </div>
      </div>
      <div class="grow">
        <a class="error-text clamped" href={linkToQueue(queue, ['messages'], { cause: id })}>
          {error}
        </a>
        {example !== undefined && !error.startsWith(example) && (
          <p class="preview muted">such as {example}</p>
        )}
        <p class="muted small">
          <Badge>{reason}</Badge>{' '}
          {count > 1 && oldest !== undefined ? (
            <>
              First <Time at={oldest} />, last{' '}
            </>
          ) : (
            'Parked '
          )}
          <Time at={newest} />
        </p>
      </div>
      <ParkedButtons
        chosen={{ queue, fingerprints, count, filters: { cause: id }, facts: [['Cause', error]] }}
      />
    </li>
  );
}

export function CausesView({ queue }: { queue: Queue }): VNode {
  const scan = useScan<CauseList>(queue, 'causes');
  const [wantedOffset, setOffset] = useState(0);
  const list = scan.value;
  const fingerprints = useMemo(() => list?.causes.flatMap((cause) => cause.fingerprints) ?? [], [list]);
  const count = list?.count ?? 0;
  const soFar = scan.state.phase === 'read' ? '' : ' so far';
  const find = (text: string): void => location.assign(linkToQueue(queue, ['messages'], { text }));
  return (
    <>
      <PageHeading
        title="Parked messages"
        trail={[
          ['Overview', '#/'],
          [queue.name, linkToQueue(queue)],
        ]}
      >
        {count > 0 && (
          <ParkedButtons
            chosen={{ queue, fingerprints, count, filters: {}, facts: [['Cause', 'Any']] }}
            suffix=" all"
          />
        )}
      </PageHeading>
      <ScanResult scan={scan} queue={queue}>
        {({ causes }) => {
          const offset = wantedOffset < causes.length ? wantedOffset : 0;
          return count === 0 ? (
            <NothingParked />
          ) : (
            <Card
              title={`${counted(count, 'message')}, ${counted(causes.length, 'cause')}${soFar}`}
              tools={<Search label="Text or id in this queue" onSearch={find} />}
            >
              <ul class="rows">
                {causes.slice(offset, offset + PAGE_SIZE).map((cause) => (
                  <CauseRow key={cause.id} queue={queue} cause={cause} total={count} />
                ))}
              </ul>
              <Pager offset={offset} pageSize={PAGE_SIZE} total={causes.length} onMove={setOffset} />
            </Card>
          );
        }}
      </ScanResult>
    </>
  );
}
