import { defineRpc } from '../../../lib/messages/contracts/contract.js';
import type { MessageContext } from '../../../lib/messages/message.js';
import { HandlerRuns } from '../checks/handler-runs.js';
import { Ledger, type Sent } from '../checks/ledger.js';
import { LimitCheck } from '../checks/limits.js';
import type { Instance } from '../instance.js';
import type { Feature } from '../workload.js';
import { chooseSharedOptions, describe } from './choices.js';
import { Probes } from './probes.js';

const QUEUE = 'census';
/** Longer than the slowest options hold a request up. */
const AMPLE_MS = 120_000;

/** Every instance has a `broadcast` handler, and gathers from all of them or calls one. */
export const gathers: Feature = {
  name: 'gathers',
  weight: 1,
  create(world, random) {
    const cancellable = random.chance(0.5);
    const Census = defineRpc<string, string>(QUEUE, { cancellable });
    const { concurrency, prefetch, rateLimit } = chooseSharedOptions(random);
    const options = { name: QUEUE, broadcast: true, concurrency, prefetch, rateLimit };
    world.trace.note('setup', `an RPC handler with ${describe({ ...options, cancellable })}`);
    const ledger = new Ledger(world, 'g');
    const runs = new HandlerRuns();
    const limits = new LimitCheck(world, QUEUE, options, runs);
    const abortChance = random.pick([0, 0.3]);
    const heardAll = new Set<string>();

    async function answer(instance: Instance, id: string, ctx: MessageContext): Promise<string> {
      if (!instance.isAlive) return '';
      instance.note(`starts ${id}`);
      const run = runs.begin(instance, [id], ctx.signal);
      limits.began(run);
      ledger.arrived(id, ctx.messageId);
      await instance.appClock.sleep(random.duration(1, 100));
      runs.end(run);
      return `${id} ${instance.name}`;
    }

    const gather = (instance: Instance): Sent => {
      const expected = world.running.map(({ name }) => name);
      const timeoutMs = world.isCalm ? AMPLE_MS : random.pick([500, 5000, AMPLE_MS]);
      const count = timeoutMs === AMPLE_MS ? expected.length : undefined;
      const controller = !world.isCalm && random.chance(abortChance) ? new AbortController() : undefined;
      if (controller) instance.appClock.after(random.duration(1, 500), () => controller.abort());
      return ledger.send(instance, timeoutMs, async (id) => {
        const given = { timeoutMs, count, signal: controller?.signal, messageId: id };
        const answers = await instance.runtime.rpc.gather(Census, id, given);
        const values = answers.filter((one) => one.ok).map(({ value }) => value);
        const fail = (what: string): void =>
          world.fail('one answer each', `${id} got ${what}: ${values.join(', ')}`, id);
        if (new Set(values).size < values.length) fail('two answers from one instance');
        if (values.some((value) => !value.startsWith(`${id} `))) fail("another request's answer");
        if (expected.every((name) => values.includes(`${id} ${name}`))) heardAll.add(id);
        else if (count !== undefined && values.length < count && world.struck.size === 0)
          fail('too few answers');
      });
    };
    const call = (instance: Instance): Sent =>
      ledger.send(instance, 5000, (id) =>
        instance.runtime.rpc.call(Census, id, { timeoutMs: 5000, messageId: id }),
      );
    const probes = new Probes(world, gather, ({ id }) => heardAll.has(id));

    return {
      setUp(instance) {
        const invoke = ({ payload, ctx }: { payload: string; ctx: MessageContext }): unknown =>
          answer(instance, payload, ctx);
        return [{ kind: 'rpc', label: QUEUE, source: Census, options, invoke }];
      },
      load: () =>
        world.spread(random, random.int(4, 16), (instance) =>
          (random.chance(0.75) ? gather : call)(instance),
        ),
      unfinished: () => ledger.unfinished() ?? probes.unfinished(),
    };
  },
};
