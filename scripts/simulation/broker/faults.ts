import { preconditionFailed } from '../../../lib/testing/memory/wire.js';
import type { Random } from '../time/random.js';
import type { Fault, Strike } from '../workload.js';
import type { World } from '../world.js';
import type { ClientChannel } from './client-channel.js';
import type { Link } from './link.js';

const CONSUMER_TIMEOUT = 'delivery acknowledgement on channel 1 timed out. Timeout value used: 1800000 ms';

/** The faults of the network and of the broker as a whole. Those of one queue or exchange belong to its workload. */
export function brokerFaults(world: World): Fault[] {
  const { network, host } = world;
  const onLink = (
    name: string,
    strike: (link: Link, random: Random) => Omit<Strike, 'what'> | void,
  ): Fault => ({
    name,
    strike: (random) => {
      const link = random.pick(
        [...network.links].filter((each) => each.isOpenAtClient && each.isOpenAtBroker),
      );
      return link && { what: link.name, ...strike(link, random) };
    },
  });
  /** One direction swallows its frames for a while, and then the connection breaks. */
  const swallow = (direction: 'up' | 'down') => (link: Link, random: Random) => {
    const resume = link.stall(direction);
    const heal = (): void => {
      link.reset();
      resume();
    };
    return { heal, forMs: random.duration(5, 3000) };
  };

  return [
    onLink('reset', (link) => link.reset()),
    onLink('stall', (link, random) => ({ heal: link.stall(random.pick(['up', 'down', 'both'])) })),
    onLink('lost acks and publishes', swallow('up')),
    onLink('lost confirms and deliveries', swallow('down')),
    onLink('half-open at the broker', (link) => {
      link.stall('up');
      link.down.cut(() => link.closeAtClient('read ECONNRESET'));
    }),
    onLink('half-open at the client', (link) => {
      link.stall('down');
      link.closeAtBroker('reset');
    }),
    {
      name: 'election',
      strike: (random) => {
        const silenced: ClientChannel[] = [];
        const silence = (channel: ClientChannel): void => {
          if (channel.mode !== 'confirm' || !random.chance(0.6)) return;
          channel.losesConfirms = true;
          silenced.push(channel);
        };
        for (const link of network.links) link.clientChannels.forEach(silence);
        // A channel that opens during the election is no better off.
        network.channelWatchers.add(silence);
        const heal = (): void => {
          network.channelWatchers.delete(silence);
          for (const channel of silenced) channel.losesConfirms = false;
        };
        return { what: `${silenced.length} channels get no confirms, and so do some new ones`, heal };
      },
    },
    {
      name: 'consumer timeout',
      strike: (random) => {
        const holding = [...network.links]
          .flatMap((link) => [...link.clientChannels])
          .filter(({ hasConsumed }) => hasConsumed);
        const channel = random.pick(holding);
        channel?.endAtBroker(preconditionFailed(CONSUMER_TIMEOUT));
        return channel && { what: `a channel of ${channel.link.name}` };
      },
    },
    {
      name: 'partition',
      strike: (random) => {
        const instance = random.pick(world.running);
        if (!instance) return undefined;
        const resumes = network.linksOf(instance).map((link) => link.stall('both'));
        network.partitioned.push(instance);
        const heal = (): void => {
          network.partitioned.splice(network.partitioned.indexOf(instance), 1);
          for (const resume of resumes) resume();
        };
        return { what: instance.name, heal };
      },
    },
    { name: 'outage', strike: () => ({ what: 'the broker', heal: network.beginOutage() }) },
    { name: 'alarm', strike: () => ({ what: 'the broker', heal: network.raiseAlarm() }) },
    {
      name: 'nacks',
      strike: (random) => {
        host.nackChance = random.pick([0.2, 0.6, 1]);
        return { what: `${host.nackChance * 100}% of publishes`, heal: () => void (host.nackChance = 0) };
      },
    },
  ];
}
