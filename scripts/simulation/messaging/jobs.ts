import { defineQueue } from '../../../lib/messages/contracts/contract.js';
import type { Feature } from '../workload.js';

export const jobs: Feature = {
  name: 'jobs',
  weight: 4,
  create(world, random) {
    const Jobs = defineQueue<{ id: string }>('jobs');
    const confirmed = new Set<string>();
    const handled = new Set<string>();
    let count = 0;
    return {
      setUp: (instance) => [
        {
          kind: 'consumer',
          label: 'jobs',
          source: Jobs,
          invoke: async ({ payload }) => {
            await instance.appClock.sleep(random.duration(1, 500));
            instance.note(`handled ${payload.id}`);
            handled.add(payload.id as string);
          },
        },
      ],
      load: () =>
        world.spread(random, 20, (instance) => {
          const id = `j${++count}`;
          instance.runtime.publisher.send(Jobs, { id }).then(
            () => confirmed.add(id),
            () => instance.note(`failed to send ${id}`),
          );
        }),
      unfinished() {
        const id = [...confirmed].find((each) => !handled.has(each));
        return id === undefined ? undefined : { what: `${id} is not handled`, subjects: [id] };
      },
    };
  },
};
