import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { ConsumerList, useConsumers } from '../components/consumer-list.js';
import { Placeholder } from '../components/feedback.js';
import { Card, PageHeading } from '../components/sections.js';
import { useDashboard } from '../data/dashboard-context.js';
import { counted } from '../format.js';

export function ConsumersView(): VNode {
  const { instance } = useDashboard().overview;
  const [filter, setFilter] = useState('');
  const all = useConsumers();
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
        subtitle={
          instance && `These are the consumers of ${instance}. Pause stops a queue on every instance.`
        }
      />
      <Card title={counted(all.length, 'consumer')} tools={all.length > 0 && search}>
        {consumers.length > 0 ? (
          <ConsumerList consumers={consumers} />
        ) : (
          <Placeholder title="No consumers">
            {all.length > 0
              ? 'Shorten the filter, or clear it.'
              : 'This process has no handlers. Open the dashboard of an instance that has.'}
          </Placeholder>
        )}
      </Card>
    </>
  );
}
