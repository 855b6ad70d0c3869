import { ignore } from '../../../lib/primitives/errors.js';
import type { Fault } from '../workload.js';
import type { World } from '../world.js';
import type { Conduct } from './conduct.js';

/** What can befall one handler, which has the name of its queue. */
export function queueFaults(world: World, queue: string, conduct: Conduct): Fault[] {
  const { host } = world;
  return [
    {
      name: 'dependency down',
      strike: () => {
        conduct.outages++;
        return { what: `every call of ${queue} throws`, heal: () => conduct.outages-- };
      },
    },
    {
      name: 'pause',
      strike: (random) => {
        const instances = world.running.filter(() => random.chance(0.7));
        const tell = (verb: 'pause' | 'stop' | 'resume'): void => {
          for (const instance of instances)
            instance.loop.enter(() => void instance.runtime.consumers[verb](queue).catch(ignore));
        };
        if (instances.length === 0) return undefined;
        tell(random.pick(['pause', 'pause', 'stop']));
        return {
          what: `${queue} in ${instances.map(({ name }) => name).join(' ')}`,
          heal: () => tell('resume'),
        };
      },
    },
    {
      name: 'deleted queue',
      strike: (random) => {
        const names = [...host.queues.keys()].filter(
          (name) => name.startsWith(queue) && !name.endsWith('-lock'),
        );
        const name = random.pick(names);
        if (name === undefined) return undefined;
        host.discard(name, 'operator');
        return { what: name };
      },
    },
  ];
}
