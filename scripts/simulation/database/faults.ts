import type { Instance } from '../instance.js';
import type { Random } from '../time/random.js';
import type { Fault, Strike } from '../workload.js';
import type { World } from '../world.js';
import type { Service } from './service.js';
import { Replica } from './store/replica.js';
import type { ServerTransaction } from './store/server-transaction.js';
import type { DatabaseServer } from './store/server.js';

/** A fault that waits for statements stays armed for up to this long. */
const ARMED_MS = 60_000;

export function databaseFaults(
  world: World,
  server: DatabaseServer,
  services: ReadonlyMap<Instance, Service>,
): Fault[] {
  const { troubles } = server;

  /** Begins a trouble a few statements from now, and so with a transaction open. `begin` gives its end. */
  const inTransaction = (
    name: string,
    begin: (service: Service, transaction: ServerTransaction, random: Random) => (() => void) | void,
  ): Fault => ({
    name,
    strike(random): Strike {
      let left = random.int(1, 8);
      let end: (() => void) | void;
      const heal = (): void => {
        server.watchers.delete(watch);
        if (end) world.trace.note('fault', `${name} is over`);
        end = end?.();
      };
      const watch = (transaction: ServerTransaction): void => {
        const service = [...services.values()].find(({ instance }) => instance.name === transaction.client)!;
        if (!service.instance.isAlive || --left > 0) return;
        server.watchers.delete(watch);
        // Up to a few round trips later, so that it also lands around a commit.
        world.scheduler.after(random.next() * 6 * service.client.options.latencyMs, () => {
          if (world.isCalm) return;
          world.trace.note('fault', `${name} strikes in tx${transaction.id} of ${transaction.client}`);
          end = begin(service, transaction, random);
          world.scheduler.after(random.duration(20, ARMED_MS), heal);
        });
      };
      server.watchers.add(watch);
      return { what: 'armed', heal, forMs: 2 * ARMED_MS };
    },
  });
  const raise = (trouble: 'outages' | 'silences' | 'readOnly'): (() => void) => {
    troubles[trouble]++;
    troubles.changes++;
    if (trouble !== 'silences') server.restart();
    return () => {
      if (--troubles[trouble] === 0 && trouble === 'readOnly') server.restart();
    };
  };
  const lasting = (name: string, trouble: Parameters<typeof raise>[0]): Fault[] => [
    {
      name,
      strike: (random) => ({
        what: 'the database',
        heal: raise(trouble),
        forMs: random.duration(1000, 90_000),
      }),
    },
    inTransaction(name, () => raise(trouble)),
  ];
  const counted = (name: string, trouble: 'conflicts' | 'lostCommits' | 'lostWrites'): Fault => ({
    name,
    strike(random) {
      troubles[trouble] = random.int(1, 6);
      return {
        what: `the next ${troubles[trouble]}`,
        heal: () => void (troubles[trouble] = 0),
        forMs: ARMED_MS,
      };
    },
  });

  return [
    ...lasting('database away', 'outages'),
    ...lasting('database silent', 'silences'),
    ...lasting('database read-only', 'readOnly'),
    counted('database conflicts', 'conflicts'),
    counted('database loses commit replies', 'lostCommits'),
    counted("database loses the relay's replies", 'lostWrites'),
    {
      name: 'database slow',
      strike(random) {
        troubles.changes++;
        troubles.slowMs = random.duration(50, 15_000);
        return { what: `up to ${troubles.slowMs} ms`, heal: () => void (troubles.slowMs = 0) };
      },
    },
    inTransaction('database failover', (_, __, random) => {
      if (server.replica) return undefined;
      const replica = (server.replica = new Replica(server.tables));
      const promote = (): void => {
        if (server.replica !== replica) return;
        world.trace.note('fault', 'a replica takes over, without what has committed since then');
        server.replica = undefined;
        troubles.changes++;
        server.restart();
        replica.promote();
      };
      world.scheduler.after(random.duration(20, 8000), promote);
      return promote;
    }),
    inTransaction('database restart', () => server.restart()),
    inTransaction('database session killed', (_, transaction) => transaction.disconnect('it was killed')),
    inTransaction('database partition', ({ client }) => {
      client.partitions++;
      troubles.changes++;
      return () => void (client.partitions -= 1);
    }),
    inTransaction('crash', ({ instance, client }, _, random) => {
      // After a power loss, the server learns nothing until the session has been idle for too long.
      if (random.chance(0.4)) client.partitions++;
      instance.exit('crashed');
    }),
    inTransaction('freeze', ({ instance }) => {
      const ends = [
        instance.loop.freeze(),
        ...world.network.linksOf(instance).map((link) => link.muteClient()),
      ];
      return () => ends.forEach((end) => end());
    }),
  ];
}
