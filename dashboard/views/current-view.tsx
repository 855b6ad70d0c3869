import type { VNode } from 'preact';
import { Callout, Placeholder } from '../components/feedback.js';
import { Card, PageHeading } from '../components/sections.js';
import type { Address } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import { keyOf, type Queue } from '../data/depth-history.js';
import { sentence } from '../format.js';
import { CausesView } from './causes.js';
import { ConsumersView } from './consumers.js';
import { databaseView } from './database/database-view.js';
import { FindView } from './find.js';
import { MessageView } from './message.js';
import { MessagesView } from './messages.js';
import { OverviewView } from './overview.js';
import { QueueView } from './queue.js';

function viewOfQueue(queue: Queue, { path: [, , part, fingerprint], query }: Address): VNode | undefined {
  const key = keyOf(queue) + fingerprint;
  if (part === undefined) return <QueueView key={key} queue={queue} />;
  if (part === 'parked') return <CausesView key={key} queue={queue} />;
  if (part !== 'messages') return undefined;
  return fingerprint ? (
    <MessageView key={key} queue={queue} fingerprint={fingerprint} identity={query.identity} />
  ) : (
    <MessagesView key={key} queue={queue} query={query} />
  );
}

const NotFound = ({ isQueue }: { isQueue: boolean }): VNode => (
  <>
    <PageHeading title="Not found" />
    <Card>
      <Placeholder
        title={isQueue ? 'This dashboard has no such queue' : 'There is no such view'}
        button={
          <a class="button" href="#/">
            Go to the overview
          </a>
        }
      >
        The link may be out of date, or meant for another app.
      </Placeholder>
    </Card>
  </>
);

export function CurrentView({ address, isStale }: { address: Address; isStale: boolean }): VNode {
  const { overview, queues } = useDashboard();
  const [section, name] = address.path;
  const hasOutbox = overview.connections.some(({ outbox }) => outbox);
  if (section === undefined) return <OverviewView isStale={isStale} />;
  if (section === 'find') return <FindView text={address.query.text?.trim() ?? ''} />;
  if (section === 'consumers') return <ConsumersView />;
  const ofDatabase = hasOutbox && databaseView(address);
  if (ofDatabase) return ofDatabase;
  if (section !== 'queues') return <NotFound isQueue={false} />;

  const connection = address.query.connection ?? 'default';
  const queue = queues.find((item) => item.connection === connection && item.name === name);
  const outage = overview.connections.find((item) => item.name === connection)?.status.error;
  const missing =
    outage === undefined ? <NotFound isQueue={!queue} /> : <PageHeading title={name ?? 'Queue'} />;
  return (
    <>
      {outage !== undefined && (
        <Callout tone="critical" title="The queues cannot be counted">
          {sentence(outage)} Any counts here are the last that were read; the page keeps trying.
        </Callout>
      )}
      {(queue && viewOfQueue(queue, address)) ?? missing}
    </>
  );
}
