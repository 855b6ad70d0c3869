import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { MASKED } from '../../lib/operations/dashboard/protocol.js';
import type { ParkedMessageView } from '../../lib/poison/parked-views.js';
import { type Chosen, editAction } from '../actions/parked-actions.js';
import { Code } from '../components/code.js';
import { PropertyCards } from '../components/facts.js';
import { Badge, Callout, Time } from '../components/feedback.js';
import { BodyEditor, MessageBody, whyNotEditable } from '../components/message-body.js';
import { NotParked, ParkedButtons, ScanResult } from '../components/scan-result.js';
import { Card, PageHeading } from '../components/sections.js';
import { linkToQueue } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import { drafts } from '../data/drafts.js';
import type { Queue } from '../data/depth-history.js';
import { useScan } from '../data/use-scan.js';
import { fullTime, size } from '../format.js';

const MAX_EPOCH_SECONDS = 1e10;

function Failure({ message }: { message: ParkedMessageView }): VNode {
  const { reason, error, errorClass, errorCauses, stack } = message;
  return (
    <Card title="Error" tools={<Badge>{reason}</Badge>}>
      <div class="failure">
        <p class="error-text">
          {errorClass && <span class="critical">{errorClass}: </span>}
          {error ?? 'No error was recorded.'}
        </p>
        {errorCauses.map((cause, index) => (
          <p key={index} class="error-text caused">
            <span class="muted">caused by </span>
            {cause}
          </p>
        ))}
      </div>
      {stack && <Code label="Stack" text={stack} look="columns" />}
    </Card>
  );
}

function Delivery({ message }: { message: ParkedMessageView }): VNode {
  const { handler, exchange, routingKey, parkedAt } = message;
  const { headers = {}, timestamp, ...properties } = message.properties;
  // AMQP means seconds, but some clients write milliseconds.
  const published =
    timestamp && timestamp < MAX_EPOCH_SECONDS ? fullTime(timestamp * 1000) : timestamp?.toString();
  const route = [
    ['Handler', handler],
    ['Exchange', exchange === '' ? '(default)' : exchange],
    ['Routing key', routingKey],
    ['Published', published],
    ['Parked', parkedAt && fullTime(parkedAt)],
  ] as const;
  return <PropertyCards first={route} properties={properties} headers={headers} />;
}

interface Props {
  readonly queue: Queue;
  readonly fingerprint: string;
  readonly identity: string | undefined;
}

export function MessageView({ queue, fingerprint: addressed, identity }: Props): VNode {
  const { overview, propose } = useDashboard();
  const [isRevealed, setRevealed] = useState(false);
  const [isEditing, setEditing] = useState(() => drafts.get(addressed) !== undefined);
  const params = { fingerprint: addressed, identity, reveal: isRevealed || undefined };
  const scan = useScan<ParkedMessageView | null>(queue, 'message', params);
  const message = scan.value ?? undefined;
  const fingerprint = message?.fingerprint ?? addressed;
  const causes = linkToQueue(queue, ['parked']);
  const chosen: Chosen = {
    queue,
    fingerprints: [fingerprint],
    filters: { fingerprint },
    facts: [['Message id', message?.messageId]],
    thenGoTo: causes,
  };
  const draft = isEditing ? drafts.get(addressed) : undefined;
  const endEditing = (): void => {
    drafts.forget(addressed);
    setEditing(false);
  };
  const obstacle = message && whyNotEditable(message);
  const sameCause = message
    ? [['Same cause', linkToQueue(queue, ['messages'], { cause: message.cause })] as const]
    : [];
  // An edit starts from the real body, or the masks would be sent in place of the secrets.
  const edit = (): void => {
    if (message?.isMasked && message.body.includes(MASKED)) setRevealed(true);
    setEditing(true);
  };

  return (
    <>
      <PageHeading
        title={message?.messageId ?? 'Parked message'}
        subtitle={
          message && (
            <>
              Parked <Time at={message.parkedAt} />
            </>
          )
        }
        trail={[['Overview', '#/'], [queue.name, linkToQueue(queue)], ['Parked', causes], ...sameCause]}
      >
        {message && !isEditing && (
          <ParkedButtons chosen={chosen} isMain>
            {!overview.readOnly && !obstacle && <button onClick={edit}>Edit and replay</button>}
          </ParkedButtons>
        )}
      </PageHeading>
      <ScanResult scan={scan} queue={queue}>
        {() =>
          message ? (
            <>
              {fingerprint !== addressed && (
                <Callout tone="warning" title="This is another copy of the message">
                  The copy at this address has left the poison queue. This one has the same{' '}
                  {message.messageId ? 'id' : 'body'}, as after a replay that failed again, and was parked{' '}
                  <Time at={message.parkedAt} />.
                </Callout>
              )}
              {(message.isMasked || isRevealed) && !isEditing && (
                <Callout
                  title={isRevealed ? 'Secrets are shown' : 'Secrets are masked'}
                  button={
                    <button onClick={() => setRevealed(!isRevealed)}>
                      {isRevealed ? 'Mask them' : 'Show them'}
                    </button>
                  }
                />
              )}
              <div class="columns-2">
                <div class="stack">
                  <Failure message={message} />
                  <Card
                    title="Body"
                    tools={
                      <span class="muted small">
                        {size(message.bodyBytes)}
                        {message.encoding === 'base64' && ', binary'}
                      </span>
                    }
                  >
                    {isEditing && !obstacle ? (
                      <BodyEditor
                        message={message}
                        draftKey={addressed}
                        onCancel={endEditing}
                        onSubmit={(body) => propose(editAction(chosen, body, endEditing))}
                      />
                    ) : (
                      <MessageBody message={message} />
                    )}
                    {!overview.readOnly && obstacle && (
                      <p class="card-footer muted small">It cannot be edited here. {obstacle}</p>
                    )}
                  </Card>
                </div>
                <Delivery message={message} />
              </div>
            </>
          ) : (
            <Card>
              <NotParked title="This message is no longer parked" queue={queue} />
            </Card>
          )
        }
      </ScanResult>
      {draft !== undefined && (!message || obstacle) && (
        <Card title="Your edit is kept" tools={<button onClick={endEditing}>Discard it</button>}>
          <Code label="Your edit" text={draft} />
        </Card>
      )}
    </>
  );
}
