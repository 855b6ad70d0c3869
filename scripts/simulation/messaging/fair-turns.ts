import { deferredQueueOwner } from '../../../lib/broker/topology/side-queues.js';
import type { ConsumerOptions } from '../../../lib/consuming/handlers/handler-options.js';
import { defineQueue } from '../../../lib/messages/contracts/contract.js';
import type { MessageContext } from '../../../lib/messages/message.js';
import type { Outcome } from '../../../lib/messages/outcome.js';
import { Fates } from '../checks/fates.js';
import { HandlerRuns } from '../checks/handler-runs.js';
import { Ledger } from '../checks/ledger.js';
import { LimitCheck } from '../checks/limits.js';
import type { Instance } from '../instance.js';
import type { Feature, Unfinished } from '../workload.js';
import { choosePolicies, describe, type Payload } from './choices.js';
import { Conduct, PARKINGS, resultOf } from './conduct.js';
import { queueFaults } from './queue-faults.js';

const QUEUE = 'turns';
const WORK_MS = 700;
const QUIET_WITHIN_MS = 15_000;
/** One instance works this many off in well under five seconds. */
const SHORT_BACKLOG = 3;
/** In the queue's order, this many jobs for each slot take longer than a quiet job may wait. */
const LAST_BURST_PER_SLOT = 25;

/** One key sends a burst to a queue with `fairBy`, and other keys send one job each behind it. */
export const fairTurns: Feature = {
  name: 'fair',
  weight: 1,
  create(world, random) {
    const Turns = defineQueue<Payload>(QUEUE, { queueOptions: { type: random.pick(['quorum', 'classic']) } });
    const options: ConsumerOptions<Payload> = {
      name: QUEUE,
      fairBy: ({ key }) => key,
      concurrency: random.pick([1, 1, 2]),
      retry: { maxAttempts: 3, delaysMs: [random.pick([0, 200])!] },
      ...(random.chance(0.2) && { circuitBreaker: { failures: 3, cooldownMs: 3000, maxProbes: 100 } }),
      ...(random.chance(0.2) && { rateLimit: { max: 2, perMs: 1000 } }),
      ...(random.chance(0.1) && { republishExchange: 'copies' }),
    };
    const burst = random.pick([SHORT_BACKLOG, 60, 120, 120])!;
    world.trace.note('setup', `a burst of ${burst} for a handler with ${describe(options)}`);
    choosePolicies(world, random, QUEUE);
    const ledger = new Ledger(world, 't');
    const fates = new Fates(world, QUEUE, ledger);
    const runs = new HandlerRuns();
    const limits = new LimitCheck(world, QUEUE, options, runs);
    const conduct = new Conduct(world, random.fork(QUEUE), ['throws', ...PARKINGS]);
    const quiet = new Set<string>();
    /** A sender may still be reconnecting, which is no part of a job's wait for its turn. */
    const firstStoredAt = new Map<string, number>();
    let hasSentLastBurst = false;
    let lastQuiet: string | undefined;
    const isUndisturbed = (): boolean => world.struck.size === 0 && !conduct.hasMisbehaved;

    world.host.watchers.push({
      stored(queue, { id }) {
        if (!firstStoredAt.has(id)) firstStoredAt.set(id, world.now);
        if (deferredQueueOwner(queue) !== QUEUE || !isUndisturbed() || hasSentLastBurst) return;
        if (quiet.has(id) || burst === SHORT_BACKLOG) world.fail('fair turns', `${id} was deferred`, id);
      },
    });

    const send = (instance: Instance, key: string): string =>
      ledger.send(instance, instance.runtime.settings.publisher.timeoutMs, (id) =>
        instance.runtime.publisher.send(Turns, { id, key }, { messageId: id }),
      ).id;

    /** Most runs have a fault, which excuses a late job. So one more burst shows that turns are fair again afterwards. */
    function sendLastBurst(): Unfinished | undefined {
      const [instance] = world.running;
      if (hasSentLastBurst || !instance) return undefined;
      hasSentLastBurst = true;
      const count = LAST_BURST_PER_SLOT * world.running.length * (options.concurrency as number);
      instance.appClock.after(0, () => {
        for (let sent = 0; sent < count; sent++) send(instance, 'busy');
        lastQuiet = send(instance, 'last');
      });
      return { what: 'the last burst is not sent' };
    }

    async function handle(
      instance: Instance,
      { id }: Payload,
      ctx: MessageContext,
    ): Promise<Outcome | undefined> {
      if (!instance.isAlive) return undefined;
      const waitedMs = world.now - firstStoredAt.get(id)!;
      const mustBeQuick = id === lastQuiet || (quiet.has(id) && isUndisturbed());
      if (mustBeQuick && waitedMs > QUIET_WITHIN_MS)
        world.fail('fair turns', `${id} of a quiet key waited ${Math.round(waitedMs)} ms`, id);
      if (ctx.queue !== QUEUE || ctx.routingKey !== QUEUE)
        world.fail('fair turns', `${id} came from ${ctx.queue} with the key ${ctx.routingKey}`, id);
      const deed = conduct.decide(id);
      instance.note(`starts ${id} (attempt ${ctx.attempt}, ${deed}) of ${QUEUE}`);
      const run = runs.begin(instance, [id], ctx.signal);
      limits.began(run);
      limits.attempted(id, ctx.attempt);
      ledger.arrived(id, ctx.messageId);
      await instance.appClock.sleep(WORK_MS, ctx.signal);
      runs.end(run);
      ctx.signal.throwIfAborted();
      const outcome = resultOf(deed);
      if (instance.isAlive) fates.returned(id, PARKINGS.includes(deed) ? 'park' : 'ack');
      return outcome;
    }

    return {
      setUp: (instance) => [
        {
          kind: 'consumer',
          label: QUEUE,
          source: Turns,
          options,
          invoke: ({ payload, ctx }) => handle(instance, payload as Payload, ctx as MessageContext),
        },
      ],
      load: () =>
        world.spread(random, 1, (instance) => {
          for (let sent = 0; sent < burst; sent++) send(instance, 'busy');
          quiet.add(send(instance, 'quiet'));
        }),
      faults: queueFaults(world, QUEUE, conduct),
      unfinished: () => ledger.unfinished() ?? fates.unfinished() ?? sendLastBurst(),
      check: () => fates.check((id) => runs.abortsOf(id) > 0),
    };
  },
};
