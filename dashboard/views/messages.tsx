import type { VNode } from 'preact';
import { type MessagePage, PAGE_SIZE } from '../../lib/operations/dashboard/protocol.js';
import type { ParkedMessageView } from '../../lib/poison/parked-views.js';
import { Time } from '../components/feedback.js';
import { NotParked, ParkedButtons, ScanResult } from '../components/scan-result.js';
import { Card, PageHeading, Pager } from '../components/sections.js';
import { type Address, linkToQueue } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import type { Queue } from '../data/depth-history.js';
import { keepScan, useScan } from '../data/use-scan.js';
import { counted, number, size } from '../format.js';

const PREVIEW_CHARACTERS = 300;

export function MessagesView({ queue, query }: { queue: Queue; query: Address['query'] }): VNode {
  const { writes } = useDashboard();
  const filters = { cause: query.cause, messageId: query.messageId };
  const offset = Math.max(Math.trunc(Number(query.offset)) || 0, 0);
  const scan = useScan<MessagePage>(queue, 'messages', { ...filters, offset });
  const { state } = scan;
  const page = state.phase === 'read' ? state.value : undefined;
  const causes = linkToQueue(queue, ['parked']);
  const facts = [
    ['Errors like', query.cause && page?.messages[0]?.error],
    ['Message id', query.messageId],
  ] as const;

  // A message that came whole with the list opens without another read.
  const keep = (message: ParkedMessageView): void => {
    if (message.isTruncated || state.phase !== 'read') return;
    const value = { matched: 1, fingerprints: [message.fingerprint], messages: [message] };
    keepScan(writes, queue, 'messages', { fingerprint: message.fingerprint }, { ...state, value });
  };
  const move = (to: number): void =>
    location.assign(linkToQueue(queue, ['messages'], { ...filters, offset: to || undefined }));

  return (
    <>
      <PageHeading
        title={
          page ? `${counted(page.matched, 'message')}${query.cause ? ' with this cause' : ''}` : 'Messages'
        }
        subtitle={query.messageId && `With the id ${query.messageId}`}
        trail={[
          ['Overview', '#/'],
          [queue.name, linkToQueue(queue)],
          ['Parked', causes],
        ]}
      >
        {page && page.matched > 0 && (
          <ParkedButtons
            chosen={{ queue, fingerprints: page.fingerprints, filters, facts, thenGoTo: causes }}
            suffix={page.matched > 1 ? ` ${number(page.matched)}` : ''}
            isMain
          />
        )}
      </PageHeading>
      <ScanResult scan={scan} queue={queue}>
        {({ matched, messages }) => (
          <Card>
            {messages.length === 0 ? (
              <NotParked title="No such message is parked" queue={queue} />
            ) : (
              <>
                <ul class="rows">
                  {messages.map((message, index) => (
                    <li key={index}>
                      <div class="grow">
                        <a
                          class="error-text clamped"
                          href={linkToQueue(queue, ['messages', message.fingerprint])}
                          onClick={() => keep(message)}
                        >
                          {[message.error ?? message.reason, ...message.errorCauses].join(', caused by ')}
                        </a>
                        <p class="preview muted">
                          {message.encoding === 'base64'
                            ? 'A binary body'
                            : message.body.slice(0, PREVIEW_CHARACTERS)}
                        </p>
                      </div>
                      <div class="aside muted small">
                        <p>
                          <Time at={message.parkedAt} /> · {size(message.bodyBytes)}
                        </p>
                        <p class="preview">{message.messageId ?? 'no id'}</p>
                      </div>
                    </li>
                  ))}
                </ul>
                <Pager offset={offset} pageSize={PAGE_SIZE} total={matched} onMove={move} />
              </>
            )}
          </Card>
        )}
      </ScanResult>
    </>
  );
}
