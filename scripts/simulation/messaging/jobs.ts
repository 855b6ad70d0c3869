import { defineQueue } from '../../../lib/messages/contracts/contract.js';
import { Ledger, type Sent } from '../checks/ledger.js';
import type { Instance } from '../instance.js';
import type { Feature } from '../workload.js';
import { chooseQueueOptions, describe, type Payload } from './choices.js';
import { Probes } from './probes.js';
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
    const keys = ['x', 'y', undefined, 'z'].slice(0, random.int(1, 4));
    const delayChance = random.pick([0, 0, 0.3]);
    const abortChance = random.pick([0, 0, 0.2]);

    const send = (instance: Instance): Sent => {
      const { publisher, settings } = instance.runtime;
      const delayMs = !world.isCalm && random.chance(delayChance) ? random.pick([100, 2000]) : undefined;
      const controller = !world.isCalm && random.chance(abortChance) ? new AbortController() : undefined;
      if (controller) instance.appClock.after(random.duration(1, 100), () => controller.abort());
      return ledger.send(instance, settings.publisher.timeoutMs, (id) =>
        publisher.send(
          Jobs,
          { id, key: random.pick(keys) },
          { messageId: id, delayMs, signal: controller?.signal },
        ),
      );
    };
    const probes = new Probes(world, send, ({ id }) => queue.fates.hasEnded(id));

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
      load: () => world.spread(random, random.int(4, 40), send),
      faults: queue.faults,
      unfinished: () => ledger.unfinished() ?? queue.unfinished() ?? probes.unfinished(),
      check: () => queue.check(),
    };
  },
};
