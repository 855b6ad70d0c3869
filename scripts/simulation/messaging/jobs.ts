import { defineQueue } from '../../../lib/messages/contracts/contract.js';
import { Ledger } from '../checks/ledger.js';
import type { Feature } from '../workload.js';
import { chooseQueueOptions, describe, type Payload } from './choices.js';
import { Probes } from './probes.js';
import { Sending } from './sending.js';
import { WorkQueue } from './work-queue.js';

/** Every instance sends to one queue, and consumes from it. */
export const jobs: Feature = {
  name: 'jobs',
  weight: 5,
  create(world, random) {
    const queueOptions = chooseQueueOptions(random);
    if (queueOptions) world.trace.note('setup', `the queue jobs has ${describe(queueOptions)}`);
    const Jobs = defineQueue<Payload>('jobs', queueOptions && { queueOptions });
    const ledger = new Ledger(world, 'j');
    const queue = new WorkQueue(world, random, 'jobs', ledger);
    const sending = new Sending(random, ledger, Jobs);
    const probes = new Probes(
      world,
      (instance) => sending.plain(instance),
      ({ id }) => queue.fates.hasEnded(id),
    );

    return {
      setUp: (instance) => [
        {
          kind: 'consumer',
          label: 'jobs',
          source: Jobs,
          options: queue.options,
          invoke: queue.handlerIn(instance),
        },
      ],
      load: () => world.spread(random, random.int(4, 36), (instance) => sending.any(instance)),
      faults: queue.faults,
      stopping(instance) {
        for (let left = random.pick([0, 1, 6]); left > 0; left--) sending.any(instance);
        const isClosed = (): boolean =>
          instance.runtime.connections.some(({ closedBecause }) => closedBecause !== undefined);
        // These come a little later, so that their timers are out of step with the shutdown's own.
        for (let left = random.pick([0, 6]); left > 0; left--)
          instance.appClock.after(random.duration(1, 90), () => isClosed() || sending.any(instance));
      },
      unfinished: () => ledger.unfinished() ?? queue.unfinished() ?? probes.unfinished(),
      check: () => queue.check(),
    };
  },
};
