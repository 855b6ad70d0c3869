import { Consumers, Publisher } from 'nestjs-warren';
import { defineLimit } from 'nestjs-warren/outbox';
import { startApp } from './app.js';
import { afterWarmUp, makeOrder, type Rig, type Sample, timed, until } from './rig.js';

/** Two instances work off a full queue with an empty handler, under a shared limit of `max` a second or under none. */
export async function startRate(rig: Rig, max: number | undefined): Promise<Sample> {
  const apps = [await startApp(rig, false), await startApp(rig, false)];
  const publisher = apps[0]!.get(Publisher);
  const options = {
    queue: rig.name,
    queueOptions: { type: 'classic' },
    prefetch: 100,
    limit: max === undefined ? undefined : defineLimit(rig.name, { max, perMs: 1000 }),
  } as const;
  return afterWarmUp(rig, async (wanted) => {
    // A limit lets each window's starts through in a burst. So the first is not measured, and the others are measured whole.
    const lead = max !== undefined && max < wanted ? max : 0;
    const count = lead > 0 ? Math.ceil(wanted / lead) * lead : wanted;
    const orders = Array.from({ length: lead + count }, (_, id) => makeOrder(id));
    for (let from = 0; from < orders.length; from += 500)
      await Promise.all(orders.slice(from, from + 500).map((order) => publisher.send(rig.name, order)));
    let starts = 0;
    const subscriptions = await Promise.all(
      apps.map((app) => app.get(Consumers).subscribe(options, () => void (starts += 1))),
    );
    await until(() => starts >= lead);
    const sample = await timed(lead + count - starts, () => until(() => starts >= lead + count));
    await Promise.all(subscriptions.map((subscription) => subscription.close()));
    return sample;
  });
}
