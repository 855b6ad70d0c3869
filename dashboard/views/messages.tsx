import type { VNode } from 'preact';
import type { MessagePage } from '../../lib/operations/dashboard/parked-protocol.js';
import { PAGE_SIZE } from '../../lib/operations/dashboard/protocol.js';
import { Time } from '../components/feedback.js';
import { NotParked, ParkedButtons, ScanResult } from '../components/scan-result.js';
import { Card, PageHeading, Pager } from '../components/sections.js';
import { type Address, linkToQueue } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import type { Queue } from '../data/depth-history.js';
import { keepMessage, linkToMessage } from '../data/message-link.js';
import { useScan } from '../data/use-scan.js';
import { counted, number, size } from '../format.js';

const PREVIEW_CHARACTERS = 300;

export function MessagesView({ queue, query }: { queue: Queue; query: Address['query'] }): VNode {
  const { writes } = useDashboard();
  const filters = { cause: query.cause, text: query.text };
  const offset = Math.max(Math.trunc(Number(query.offset)) || 0, 0);
  const scan = useScan<MessagePage>(queue, 'messages', { ...filters, offset });
  const { state } = scan;
  const page = state.phase === 'read' ? state.value : undefined;
  const causes = linkToQueue(queue, ['parked']);
  const facts = [
    ['Errors like', query.cause && page?.messages[0]?.error],
    ['Containing', query.text],
  ] as const;

  const move = (to: number): void =>
    location.assign(linkToQueue(queue, ['messages'], { ...filters, offset: to || undefined }));

  return (
    <>
      <PageHeading
        title={
          page ? `${counted(page.matched, 'message')}${query.cause ? ' with this cause' : ''}` : 'Messages'
        }
        subtitle={
          query.text && `Containing ${query.text}. Masked values and encrypted bodies are not searched.`
        }
        trail={[
          ['Overview', '#/'],
          [queue.name, linkToQueue(queue)],
          ['Parked', causes],
        ]}
      >
        {page && page.matched > 0 && (
          <ParkedButtons
            chosen={{
              queue,
              fingerprints: page.fingerprints,
              count: page.matched,
              filters,
              facts,
              thenGoTo: causes,
            }}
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
                          href={linkToMessage(queue, message)}
                          onClick={() =>
                            keepMessage(
                              writes,
                              queue,
                              message,
                              state.phase === 'read' ? state.readAt : Date.now(),
                            )
                          }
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
                {page && <Pager offset={offset} pageSize={PAGE_SIZE} total={matched} onMove={move} />}
              </>
            )}
          </Card>
        )}
      </ScanResult>
    </>
  );
}
