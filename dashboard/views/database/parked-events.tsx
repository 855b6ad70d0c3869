import type { VNode } from 'preact';
import type { MessagePage } from '../../../lib/operations/dashboard/parked-protocol.js';
import type { SagaName } from '../../../lib/persistence/store/status-store.js';
import { Time } from '../../components/feedback.js';
import { ScanResult } from '../../components/scan-result.js';
import { Card } from '../../components/sections.js';
import { linkToQueue } from '../../data/address.js';
import { useDashboard } from '../../data/dashboard-context.js';
import type { Queue } from '../../data/depth-history.js';
import { linkToMessage } from '../../data/message-link.js';
import { useScan } from '../../data/use-scan.js';
import { counted } from '../../format.js';

const Note = ({ children }: { children: string }): VNode => (
  <Card>
    <p class="failure muted">{children}</p>
  </Card>
);

/** Only the saga's class can take a key from an event, so this looks for the key as text. */
function Mentions({ queue, text }: { queue: Queue; text: string }): VNode {
  const scan = useScan<MessagePage>(queue, 'messages', { text });
  return (
    <ScanResult scan={scan} queue={queue}>
      {({ matched, messages }) => (
        <Card>
          <ul class="rows records">
            {messages.map((message, index) => (
              <li key={index}>
                <div class="grow">
                  <a href={linkToMessage(queue, message)}>
                    <strong>{message.routingKey ?? 'A message'}</strong>
                  </a>
                  <p class="error-text clamped critical">{message.error ?? message.reason}</p>
                  <p class="preview muted">{message.body}</p>
                </div>
                <div class="aside small">
                  Parked <Time at={message.parkedAt} />
                </div>
              </li>
            ))}
            <li class="muted small">
              <p>
                <a href={linkToQueue(queue, ['messages'], { text })}>{counted(matched, 'parked message')}</a>{' '}
                with the text “{text}”. Masked values and encrypted bodies are not searched, so see{' '}
                <a href={linkToQueue(queue, ['parked'])}>all that is parked</a> if one is missing.
              </p>
            </li>
          </ul>
        </Card>
      )}
    </ScanResult>
  );
}

export function ParkedEvents({
  kind,
  sagaKey,
}: {
  kind: SagaName & { connection: string };
  sagaKey: string;
}): VNode {
  const { overview, queues } = useDashboard();
  const { connection, owner, name } = kind;
  // The queue is named after the service, which is the owner unless that was set.
  const candidates = queues.filter(
    (queue) => queue.connection === connection && queue.name.endsWith(`.saga.${name}`),
  );
  const service = overview.instance ? undefined : owner.replace(/:[^:]*$/, '');
  const queue = candidates.find(
    (each) => service === undefined || [owner, service].some((one) => each.name === `${one}.saga.${name}`),
  );
  if (overview.connections.find((each) => each.name === connection)?.status.error !== undefined)
    return <Note>They are not known, since the broker cannot be asked.</Note>;
  if (!queue) return <Note>They are not known, since this dashboard does not know the saga's queue.</Note>;
  return queue.parked === 0 ? (
    <Note>None of this saga's events is parked.</Note>
  ) : (
    <Mentions queue={queue} text={sagaKey} />
  );
}
