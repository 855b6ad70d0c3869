import { currentTransaction } from '../../../lib/persistence/store/transactions.js';
import type { Instance } from '../instance.js';
import type { Random } from '../time/random.js';
import { VirtualClock } from '../time/virtual-clock.js';
import type { Feature, Unfinished } from '../workload.js';
import { watchDatabaseHealth } from './checks/health.js';
import { OutboxLedger } from './checks/outbox-ledger.js';
import { checkLeftovers } from './checks/shutdown.js';
import { databaseFaults } from './faults.js';
import { checkout } from './scenarios/checkout.js';
import { orders } from './scenarios/orders.js';
import { payments } from './scenarios/payments.js';
import { receipts } from './scenarios/receipts.js';
import { recurring } from './scenarios/recurring.js';
import type { Scenario, Stage } from './scenarios/scenario.js';
import { Service, type ServiceOptions } from './service.js';
import { DatabaseServer } from './store/server.js';

/** The outbox, its relay, the inbox and sagas, on one database that all instances share. */
export const database: Feature = {
  name: 'database',
  weight: 2,
  hasOutbox: true,
  create(world, random) {
    const server = new DatabaseServer(new VirtualClock(world.scheduler, random.fork('server')), (text) =>
      world.trace.note('db', text),
    );
    const services = new Map<Instance, Service>();
    const stage: Stage = {
      world,
      sent: new OutboxLedger(world),
      serviceOf: (instance) => services.get(instance)!,
    };
    const uses = random.pick([
      [orders],
      [orders],
      [payments],
      [payments],
      [checkout],
      [checkout],
      [orders, payments],
      [payments, checkout],
    ]);
    // An inbox belongs to one owner, so only a run without one has two.
    const hasGuest = uses.every((use) => use === orders) && random.chance(0.25);
    const scenarios: Scenario[] = [
      receipts(stage, random.fork('receipts'), !hasGuest),
      ...uses.map((use, index) => use(stage, random.fork(`use ${index}`))),
    ];
    const forJob = random.fork('recurring');
    if (!hasGuest && forJob.chance(0.25)) scenarios.push(recurring(stage, forJob));
    const pool = { poolSize: random.pick([2, 4, 10]), latencyMs: random.pick([0.2, 1, 4]) };
    const optionsAt = chooseOptions(random, hasGuest);
    world.trace.note(
      'setup',
      `a pool of ${JSON.stringify(pool)}, and an outbox with ${JSON.stringify(optionsAt)}`,
    );

    return {
      setUp(instance) {
        const service = new Service(
          instance,
          server,
          pool,
          instance.name[0] === 'b' ? optionsAt.b : optionsAt.others,
        );
        services.set(instance, service);
        watchDatabaseHealth(world, service);
        instance.onExit(() => {
          if (instance.state === 'stopped') checkLeftovers(world, service);
          service.client.hangUp();
        });
        return scenarios.flatMap((scenario) => scenario.handlers?.(service) ?? []);
      },
      load: () => scenarios.forEach((scenario) => scenario.load?.()),
      faults: databaseFaults(world, server, services),
      unfinished: () =>
        stage.sent.unfinished() ??
        leftIn(server) ??
        scenarios.reduce<Unfinished | undefined>((found, each) => found ?? each.unfinished?.(), undefined),
      dispose: () => currentTransaction.disable(),
    };
  },
};

/** The place `b` may only write. As a guest it does so for an owner without a relay, whose messages others adopt. */
function chooseOptions(random: Random, hasGuest: boolean): Record<'b' | 'others', ServiceOptions> {
  const others = {
    relay: {
      pollMs: random.pick([200, 500, 3000]),
      batchSize: random.pick([1, 2, 6, 1000]),
      leaseMs: random.pick([1500, 10_000, 10_000]),
    },
    ...(random.chance(0.3) && { maxTransactions: random.pick([1, 3]) }),
  };
  if (hasGuest) return { others, b: { owner: 'guest', relay: false } };
  return { others, b: random.chance(0.15) ? { ...others, relay: false } : others };
}

function leftIn({ open, tables }: DatabaseServer): Unfinished | undefined {
  const [transaction] = open;
  if (transaction) return { what: `tx${transaction.id} is still open`, subjects: [`tx${transaction.id}`] };
  for (const owner of tables.owners) {
    const { rows, blockedKeys } = tables.queueOf(owner);
    const count = rows.length + blockedKeys.size + tables.scheduledOf(owner).length;
    if (count > 0) return { what: `the outbox of ${owner} still has ${count} rows` };
  }
  return undefined;
}
