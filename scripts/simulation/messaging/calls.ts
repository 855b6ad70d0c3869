import { defineRpc } from '../../../lib/messages/contracts/contract.js';
import type { MessageContext } from '../../../lib/messages/message.js';
import { watchDeadline } from '../checks/deadlines.js';
import { HandlerRuns } from '../checks/handler-runs.js';
import { watchHealth } from '../checks/health.js';
import { Ledger, type Sent } from '../checks/ledger.js';
import { LimitCheck } from '../checks/limits.js';
import type { Instance } from '../instance.js';
import type { Feature } from '../workload.js';
import { chooseSharedOptions, describe } from './choices.js';
import { Conduct, FAILURES, resultOf } from './conduct.js';
import { Probes } from './probes.js';
import { queueFaults } from './queue-faults.js';

const QUEUE = 'quotes';

interface Request {
  readonly id: string;
  /** Set for a stream of that many values. */
  readonly values?: number;
}

/** Every instance calls one handler, for one answer or for a stream, and serves it. */
export const calls: Feature = {
  name: 'calls',
  weight: 2,
  create(world, random) {
    const cancellable = random.chance(0.5);
    const Quote = defineRpc<Request, any>(QUEUE, { cancellable });
    const options = { name: QUEUE, ...chooseSharedOptions(random) };
    world.trace.note('setup', `an RPC handler with ${describe({ ...options, cancellable })}`);
    const ledger = new Ledger(world, 'c');
    const runs = new HandlerRuns();
    const limits = new LimitCheck(world, QUEUE, options, runs);
    const conduct = new Conduct(world, random.fork('conduct'), FAILURES);
    const streamChance = random.pick([0, 0.3, 0.8]);
    const abortChance = random.pick([0, 0.3]);
    world.host.watchers.push({
      stored: (_, { id }) => {
        if ((ledger.sent.get(id)?.stored ?? 0) > 1)
          world.fail('no needless duplicate', `the call ${id} was sent twice`, id);
      },
    });

    async function* answers(
      instance: Instance,
      { id, values = 1 }: Request,
      ctx: MessageContext,
    ): AsyncGenerator<string> {
      if (!instance.isAlive) return;
      const deed = conduct.decide(id);
      instance.note(`starts ${id} (${deed})`);
      const run = runs.begin(instance, [id], ctx.signal);
      limits.began(run);
      ledger.arrived(id, ctx.messageId);
      try {
        for (let index = 0; index < values; index++) {
          const now = index === values >> 1 ? deed : 'succeeds';
          await conduct.work(instance, [now], ctx.signal);
          resultOf(now);
          yield `${id} ${index}`;
        }
      } finally {
        runs.end(run);
        instance.note(`ends ${id}`);
      }
    }
    const answerOnce = async (...given: Parameters<typeof answers>): Promise<string | undefined> => {
      let last: string | undefined;
      for await (last of answers(...given));
      return last;
    };

    const expectAnswer = (id: string, got: unknown, expected: unknown): void => {
      if (got !== expected)
        world.fail('every call ends', `${id} got ${String(got)} for ${String(expected)}`, id);
    };
    const call = (instance: Instance): Sent => {
      const { rpc } = instance.runtime;
      const timeoutMs = world.isCalm ? 30_000 : random.pick([500, 5000, 30_000]);
      const controller = !world.isCalm && random.chance(abortChance) ? new AbortController() : undefined;
      if (controller) instance.appClock.after(random.duration(1, 500), () => controller.abort());
      const given = { timeoutMs, signal: controller?.signal };
      if (world.isCalm || !random.chance(streamChance))
        return ledger.send(instance, timeoutMs, async (id) =>
          expectAnswer(id, await rpc.call(Quote, { id }, { ...given, messageId: id }), `${id} 0`),
        );
      const [values, window, readMs] = [random.int(0, 6), random.pick([1, 2, 100]), random.pick([1, 300])];
      return ledger.send(instance, undefined, async (id) => {
        let index = 0;
        // A stream's `timeoutMs` bounds each wait for a value.
        let ended = watchDeadline(world, instance, id, timeoutMs);
        try {
          for await (const value of rpc.iterate(Quote, { id, values }, { ...given, window, messageId: id })) {
            ended();
            expectAnswer(id, value, `${id} ${index++}`);
            await instance.appClock.sleep(readMs);
            // The server's first report that it has the request starts the silence anew.
            ended = watchDeadline(world, instance, id, timeoutMs);
          }
        } finally {
          ended();
        }
        expectAnswer(id, `${index} values`, `${values} values`);
      });
    };
    const probes = new Probes(world, call, () => true);

    return {
      setUp(instance) {
        watchHealth(world, instance, QUEUE, options, runs);
        const invoke = ({ payload, ctx }: { payload: Request; ctx: MessageContext }): unknown =>
          (payload.values === undefined ? answerOnce : answers)(instance, payload, ctx);
        return [{ kind: 'rpc', label: QUEUE, source: Quote, options, invoke }];
      },
      load: () => world.spread(random, random.int(4, 24), call),
      faults: queueFaults(world, QUEUE, conduct),
      unfinished() {
        const id = runs.running[0]?.ids[0] ?? world.host.recordOf(QUEUE)?.ids[0];
        if (id !== undefined) return { what: `the request ${id} is still being served`, subjects: [id] };
        return ledger.unfinished() ?? probes.unfinished();
      },
    };
  },
};
