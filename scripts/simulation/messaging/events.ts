import { defineEvent } from '../../../lib/messages/contracts/contract.js';
import { idOf } from '../broker/queue-record.js';
import { Ledger, type Sent } from '../checks/ledger.js';
import type { Instance } from '../instance.js';
import type { Fault, Feature } from '../workload.js';
import type { Payload } from './choices.js';
import { Probes } from './probes.js';
import { WorkQueue } from './work-queue.js';

const EXCHANGE = 'news';
const Happened = defineEvent<Payload>('happened', { exchange: EXCHANGE });
/** Subscribers restore the bindings of a deleted exchange within this time. */
const REBINDING_MS = 10_000;

/** Every instance emits one event, and belongs to each of one or two groups. */
export const events: Feature = {
  name: 'events',
  weight: 2,
  create(world, random) {
    const { host } = world;
    const ledger = new Ledger(world, 'e');
    const groups = random
      .pick([['audit'], ['audit', 'mail']])
      .map((name) => new WorkQueue(world, random, name, ledger));
    const deletions: number[] = [];
    const foundItGone = new Set<Instance>();
    /** The groups whose queue has been bound, and has not been deleted since. */
    const subscribed = new Set<string>();

    /** The limits that the manual names, under which an event misses a queue that has no binding. */
    const mayMiss = (group: string, { sender }: Sent): boolean => {
      if (!subscribed.has(group)) return true;
      if (deletions.length === 0) return false;
      if (deletions.length > 1 || world.struck.size > 1) return true;
      return world.now - deletions[0]! < REBINDING_MS && !foundItGone.has(sender);
    };
    host.watchers.push({
      deleted: (name) => subscribed.delete(name),
      routed: (message) => {
        const sent = message.exchange === EXCHANGE && ledger.sent.get(idOf(message));
        if (!sent) return;
        const reached = host.exchanges.route(message);
        for (const { name, fates } of groups) {
          if (reached.includes(name)) subscribed.add(name);
          else if (mayMiss(name, sent)) fates.excused.add(sent.id);
        }
      },
    });

    const deletedExchange: Fault = {
      name: 'deleted exchange',
      strike: (random) => {
        if (!host.exchanges.has(EXCHANGE)) return undefined;
        host.exchanges.delete(EXCHANGE);
        deletions.push(world.now);
        if (random.chance(0.7)) return { what: EXCHANGE };
        const flags = { durable: true, internal: false, autoDelete: false, arguments: {} };
        host.exchanges.declare({ name: EXCHANGE, type: 'topic', ...flags });
        return { what: `${EXCHANGE}, which is created again at once` };
      },
    };
    const emit = (instance: Instance): Sent => {
      const { publisher, settings } = instance.runtime;
      return ledger.send(instance, settings.publisher.timeoutMs, (id) =>
        publisher.emit(Happened, { id, key: random.pick(['x', 'y']) }, { messageId: id }),
      );
    };
    const probes = new Probes(world, emit, ({ id }) => groups.every(({ fates }) => fates.hasEnded(id)));

    return {
      setUp(instance) {
        instance.runtime.monitor.notices$.subscribe(
          ({ type }) => type === 'exchange-vanished' && foundItGone.add(instance),
        );
        return groups.map((group) => ({
          kind: 'event',
          label: group.name,
          source: Happened,
          options: { ...group.options, queue: group.name },
          invoke: group.handlerIn(instance),
        }));
      },
      load: () => world.spread(random, random.int(4, 24), emit),
      faults: [deletedExchange, deletedExchange, deletedExchange, ...groups[0]!.faults],
      unfinished: () =>
        ledger.unfinished() ?? groups.map((group) => group.unfinished()).find(Boolean) ?? probes.unfinished(),
      check: () => groups.forEach((group) => group.check()),
    };
  },
};
