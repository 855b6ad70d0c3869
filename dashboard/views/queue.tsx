import type { VNode } from 'preact';
import { trendText } from '../../lib/operations/status/movement.js';
import { standstills } from '../../lib/operations/status/problems.js';
import { ConcernList } from '../components/concern-list.js';
import { ConsumerList } from '../components/consumer-list.js';
import { DepthTiles } from '../components/depth-charts.js';
import { Facts } from '../components/facts.js';
import { Card, PageHeading } from '../components/sections.js';
import { linkToQueue } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import type { Queue } from '../data/depth-history.js';
import { duration, number, pauseText } from '../format.js';

export function QueueView({ queue }: { queue: Queue }): VNode {
  const dashboard = useDashboard();
  const { connection, name } = queue;
  const concerns = dashboard.concerns.filter(
    (one) => one.connection === connection && one.queues.includes(name),
  );
  const consumers = dashboard.consumers.filter((one) => one.connection === connection && one.queue === name);
  const sharers = dashboard.queues.filter(
    (one) => one !== queue && one.connection === connection && one.poisonQueue === queue.poisonQueue,
  );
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
          <ConcernList concerns={concerns} within={queue} />
        </Card>
      )}
      <DepthTiles queues={[queue]} series={dashboard.history.of(queue)} />
      {consumers.length > 0 && (
        <Card title="Consumers">
          <ConsumerList consumers={consumers} />
        </Card>
      )}
      <Card title="On the broker">
        <Facts
          facts={[
            ['Trend', trendText(queue, standstills(concerns).get(name), dashboard.overview.now)],
            ['Paused', queue.paused && pauseText(queue.paused)],
            ['Consumers, over all instances', number(queue.consumers)],
            ['Instances on standby', queue.standby === undefined ? undefined : number(queue.standby)],
            [
              'Ready, and deferred by fair turns',
              queue.deferred === undefined ? undefined : number(queue.deferred),
            ],
            [
              'Delivered and not settled',
              queue.unacked === null ? 'Only the management API tells' : number(queue.unacked),
            ],
            ['Poison queue', queue.poisonQueue ?? 'None is known'],
            [
              'Shared with',
              (queue.poisonQueue !== null && sharers.map((one) => one.name).join(', ')) || undefined,
            ],
            ...queue.waitQueues.map(
              ({ name: wait, delayMs, messages }) =>
                [`Waiting ${duration(delayMs)}`, `${number(messages)} in ${wait}`] as const,
            ),
          ]}
        />
      </Card>
    </>
  );
}
