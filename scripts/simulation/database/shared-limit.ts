import type { ConsumerOptions } from '../../../lib/consuming/handlers/handler-options.js';
import type { MessageContext } from '../../../lib/messages/message.js';
import { defineLimit, type Limit, LONG_WAIT_MS } from '../../../lib/persistence/limits/definition.js';
import { currentTransaction } from '../../../lib/persistence/store/transactions.js';
import { ignore } from '../../../lib/primitives/errors.js';
import type { Fault } from '../workload.js';
import type { Instance } from '../instance.js';
import type { Random } from '../time/random.js';
import { VirtualClock } from '../time/virtual-clock.js';
import type { Feature } from '../workload.js';
import type { World } from '../world.js';
import { databaseFaults } from './faults.js';
import { Service } from './service.js';
import { Replica } from './store/replica.js';
import { DatabaseServer } from './store/server.js';

const QUEUES = ['charges', 'refunds'];
/** The times of a limit are whole milliseconds. */
const ROUNDING_MS = 1;

/** Two handlers on every instance share one limit. */
export const sharedLimit: Feature = {
  name: 'limit',
  weight: 1,
  hasOutbox: true,
  create(world, random) {
    const server = new DatabaseServer(new VirtualClock(world.scheduler, random.fork('server')), (text) =>
      world.trace.note('db', text),
    );
    const services = new Map<Instance, Service>();
    const limit = chooseLimit(random);
    // The second handler may have a looser definition, which must change nothing.
    const looser = { ...limit, ...(limit.max ? { max: limit.max + 2 } : { concurrency: 9 }) };
    const options = [limit, random.chance(0.2) ? looser : limit].map((one) => ({
      limit: one,
      ...chooseOthers(random),
    }));
    const pool = { poolSize: random.pick([2, 10]), latencyMs: random.pick([0.2, 1, 4]) };
    const longestMs = random.pick([1, 100, 3000]);
    const check = new SharedLimitCheck(world, limit);
    const [confirmed, handled] = [new Set<string>(), new Set<string>()];
    let sent = 0;
    world.trace.note('setup', `${QUEUES.join(' and ')} have ${JSON.stringify(options)}`);

    const handle = async (instance: Instance, id: string, { signal }: MessageContext): Promise<void> => {
      if (!instance.isAlive) return;
      const end = check.began(instance, id, signal);
      await instance.appClock.sleep(random.duration(1, longestMs));
      end();
      if (!world.isCalm && random.chance(0.05)) throw new Error('declined');
      handled.add(id);
    };
    const send = (instance: Instance): void => {
      const id = `l${++sent}`;
      instance.runtime.publisher
        .send(random.pick(QUEUES)!, { id }, { messageId: id })
        .then(() => confirmed.add(id), ignore);
    };

    return {
      setUp(instance) {
        const service = new Service(instance, server, pool, { relay: false });
        services.set(instance, service);
        instance.onExit(() => service.client.hangUp());
        return QUEUES.map((queue, index) => ({
          kind: 'consumer',
          label: queue,
          source: {
            queue,
            retry: { maxAttempts: 50, delaysMs: [100] },
            inbox: queue === 'refunds',
            ...options[index],
          },
          invoke: ({ payload, ctx }: { payload: { id: string }; ctx: MessageContext }) =>
            handle(instance, payload.id, ctx),
        }));
      },
      load: () => world.spread(random, random.int(8, 40), send),
      faults: [
        ...databaseFaults(world, server, services).filter(({ name }) => name !== 'database failover'),
        failover(server, limit),
      ],
      unfinished() {
        const id = [...confirmed].find((one) => !handled.has(one));
        return id === undefined ? undefined : { what: `${id} is not handled`, subjects: [id] };
      },
      dispose: () => currentTransaction.disable(),
    };
  },
};

/** The usual failover waits for a transaction, and a limit has none. */
function failover(server: DatabaseServer, { perMs = 0 }: Limit): Fault {
  return {
    name: 'database failover',
    strike(random) {
      // A long window is not waited out, and a replica without a board cannot know that there was one.
      if (perMs > LONG_WAIT_MS || server.tables.limits.size === 0) return undefined;
      const replica = new Replica(server.tables);
      const heal = (): void => {
        server.restart();
        replica.promote();
      };
      return { what: 'a replica lags until it takes over', heal, forMs: random.duration(20, 8000) };
    },
  };
}

function chooseLimit(random: Random): Limit {
  const rate = { max: random.pick([1, 3, 8]), perMs: random.pick([100, 1000, 4000]) };
  const slots = { concurrency: random.pick([1, 2, 5]), leaseMs: random.pick([2000, 10_000]) };
  return defineLimit('psp', random.pick([rate, slots, { ...rate, ...slots }, { max: 12, perMs: 90_000 }])!);
}

function chooseOthers(random: Random): ConsumerOptions {
  return {
    concurrency: random.pick([1, 4, 10]),
    ...(random.chance(0.15) && { rateLimit: { max: 2, perMs: 500 } }),
    ...(random.chance(0.15) && { onError: 'retry' }),
    ...(random.chance(0.15) && { orderBy: ({ id }: { id: string }) => id.at(-1)! }),
  };
}

/** Holds every start, in any instance, against the limit. */
class SharedLimitCheck {
  private readonly starts: number[] = [];
  private readonly running = new Set<{ readonly instance: Instance; readonly signal: AbortSignal }>();

  constructor(
    private readonly world: World,
    private readonly limit: Limit,
  ) {}

  /** Gives the function to call when the handler ends. */
  began(instance: Instance, id: string, signal: AbortSignal): () => void {
    const { world, starts } = this;
    const { max = Infinity, perMs = 0, concurrency = Infinity } = this.limit;
    const fail = (what: string): void =>
      world.fail('shared limits hold', `${instance.name} ${what}`, 'starts', id);
    const run = { instance, signal };
    instance.note(`starts ${id}`);
    starts.push(world.now);
    this.running.add(run);
    const spanMs = world.now - (starts[starts.length - max - 1] ?? -Infinity);
    if (spanMs < perMs - ROUNDING_MS) fail(`makes ${max + 1} starts within ${Math.round(spanMs)} ms`);
    // Nothing can stop an aborted call, and the calls of a frozen process do not run.
    const atWork = [...this.running].filter(
      (one) => one.instance.isAlive && !one.instance.loop.isFrozen && !one.signal.aborted,
    );
    if (atWork.length > concurrency) fail(`makes ${atWork.length} calls at once`);
    return () => void this.running.delete(run);
  }
}
