import type { VNode } from 'preact';
import { ConcernList } from '../components/concern-list.js';
import { ConsumerList, useConsumers } from '../components/consumer-list.js';
import { DepthTiles } from '../components/depth-charts.js';
import { Facts } from '../components/facts.js';
import { Card, PageHeading } from '../components/sections.js';
import { linkToQueue } from '../data/address.js';
import { concernsOf } from '../data/concerns.js';
import { useDashboard } from '../data/dashboard-context.js';
import type { Queue } from '../data/depth-history.js';
import { duration, number } from '../format.js';

export function QueueView({ queue }: { queue: Queue }): VNode {
  const dashboard = useDashboard();
  const isHere = (item: { connection: string; queue?: string }): boolean =>
    item.connection === queue.connection && item.queue === queue.name;
  const concerns = concernsOf(dashboard).filter(isHere);
  const consumers = useConsumers().filter(isHere);
  return (
    <>
      <PageHeading title={queue.name} trail={[['Overview', '#/']]}>
        {queue.poisonQueue !== null && (
          <a class={queue.parked ? 'button primary' : 'button'} href={linkToQueue(queue, ['parked'])}>
            Parked messages
          </a>
        )}
      </PageHeading>
      {concerns.length > 0 && (
        <Card>
          <ConcernList concerns={concerns} hasSubjects={false} />
        </Card>
      )}
      <DepthTiles queues={[queue]} series={dashboard.history.of(queue)} />
      {consumers.length > 0 && (
        <Card title="On this instance" tools={<span class="muted small">{dashboard.overview.instance}</span>}>
          <ConsumerList consumers={consumers} />
        </Card>
      )}
      <Card title="On the broker">
        <Facts
          facts={[
            ['Consumers, over all instances', number(queue.consumers)],
            ['Instances on standby', queue.standby === undefined ? undefined : number(queue.standby)],
            ['Delivered and not settled', queue.unacked === null ? undefined : number(queue.unacked)],
            ['Poison queue', queue.poisonQueue ?? 'None is known'],
            ...queue.waitQueues.map(
              ({ name, delayMs, messages }) =>
                [`Waiting ${duration(delayMs)}`, `${number(messages)} in ${name}`] as const,
            ),
          ]}
        />
      </Card>
    </>
  );
}
