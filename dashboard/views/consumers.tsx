import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { byQueue, ConsumerList } from '../components/consumer-list.js';
import { Placeholder } from '../components/feedback.js';
import { Card, PageHeading } from '../components/sections.js';
import { useDashboard } from '../data/dashboard-context.js';
import { counted } from '../format.js';

export function ConsumersView(): VNode {
  const { instances, consumers: all } = useDashboard();
  const [filter, setFilter] = useState('');
  const wanted = filter.trim().toLowerCase();
  const consumers = all.filter(({ queue, handlers }) =>
    [queue, ...handlers].some((name) => name.toLowerCase().includes(wanted)),
  );
  const search = (
    <input
      type="search"
      aria-label="Filter consumers"
      placeholder="Filter by queue or handler"
      value={filter}
      onInput={(event) => setFilter(event.currentTarget.value)}
    />
  );
  return (
    <>
      <PageHeading
        title="Consumers"
        subtitle={`${counted(instances.length, 'instance')} ${instances.length === 1 ? 'has' : 'have'} answered at this address. Pause stops a queue on every instance.`}
      />
      <Card title={counted(byQueue(all).size, 'queue')} tools={all.length > 0 && search}>
        {consumers.length > 0 ? (
          <ConsumerList consumers={consumers} />
        ) : (
          <Placeholder title="No consumers">
            {all.length > 0
              ? 'Shorten the filter, or clear it.'
              : 'No instance at this address has a handler. Open the dashboard of one that has.'}
          </Placeholder>
        )}
      </Card>
    </>
  );
}
