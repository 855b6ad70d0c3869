import type { ConsumerOptions } from '../../../lib/consuming/handlers/handler-options.js';
import type { Invoke } from '../../../lib/consuming/handlers/handler-wrappers.js';
import { Header, type MessageContext } from '../../../lib/messages/message.js';
import type { Outcome } from '../../../lib/messages/outcome.js';
import { errorText } from '../../../lib/primitives/errors.js';
import type { Copy } from '../broker/queue-record.js';
import { Fates } from '../checks/fates.js';
import { HandlerRuns } from '../checks/handler-runs.js';
import { watchHealth } from '../checks/health.js';
import type { Ledger } from '../checks/ledger.js';
import { LimitCheck } from '../checks/limits.js';
import { OrderCheck } from '../checks/order.js';
import type { Instance } from '../instance.js';
import type { Random } from '../time/random.js';
import type { Fault, Unfinished } from '../workload.js';
import type { World } from '../world.js';
import { choosePolicies, chooseWorkOptions, describe, type Payload } from './choices.js';
import { Conduct, type Deed, DEFERRALS, FAILURES, PARKINGS, resultOf } from './conduct.js';
import { queueFaults } from './queue-faults.js';

/** One queue of jobs or events: its handler in every instance, its faults, and the checks on each call. */
export class WorkQueue {
  readonly options: ConsumerOptions<Payload>;
  readonly fates: Fates;
  private readonly conduct: Conduct;
  private readonly runs = new HandlerRuns();
  private readonly limits: LimitCheck;
  private readonly order: OrderCheck | undefined;
  private readonly keys = new Map<string, string | undefined>();
  private readonly suspects = new Set<string>();
  /** The instances in which an operator's replay runs. */
  private readonly replays: Instance[] = [];

  constructor(
    private readonly world: World,
    random: Random,
    readonly name: string,
    private readonly ledger: Ledger,
  ) {
    const options = (this.options = { name, ...chooseWorkOptions(random) });
    world.trace.note('setup', `a handler with ${describe(options)}`);
    choosePolicies(world, random, name);
    const deadly: Deed[] = random.chance(0.06) ? ['kills the process'] : [];
    const deeds = [...FAILURES, ...PARKINGS, ...(options.orderBy ? [] : DEFERRALS), ...deadly];
    this.conduct = new Conduct(world, random.fork(name), deeds);
    this.fates = new Fates(world, name, ledger);
    this.limits = new LimitCheck(world, name, options, this.runs);
    this.order =
      options.orderBy &&
      new OrderCheck(world, name, options, this.runs, {
        keyOf: (id) => this.keys.get(id),
        hasPassed: (id) => this.fates.hasEnded(id) || this.suspects.has(id),
      });
    world.host.watchers.push({ stored: (queue, copy) => queue.startsWith(name) && this.stored(copy) });
  }

  get faults(): Fault[] {
    const replay: Fault = {
      name: 'replay',
      strike: (random) => {
        const instance = random.pick(this.world.running);
        instance?.loop.enter(() => void this.replay(instance));
        return instance && { what: `${this.name} in ${instance.name}` };
      },
    };
    return [...queueFaults(this.world, this.name, this.conduct), replay];
  }

  handlerIn(instance: Instance): Invoke {
    watchHealth(this.world, instance, this.name, this.options, this.runs);
    return this.options.batch
      ? ({ payload, ctx }) => this.handle(instance, payload as Payload[], ctx as MessageContext[])
      : ({ payload, ctx }) =>
          this.handle(instance, [payload as Payload], [ctx as MessageContext]).then(([one]) => one);
  }

  unfinished(): Unfinished | undefined {
    const replaying = this.replays.find(({ isAlive }) => isAlive);
    if (replaying)
      return { what: `the replay in ${replaying.name} has not ended`, subjects: [replaying.name] };
    const [run] = this.runs.running;
    return run ? { what: `a call for ${run.ids[0]} still runs`, subjects: run.ids } : this.fates.unfinished();
  }

  check(): void {
    this.fates.check((id) => this.runs.abortsOf(id) > 0);
  }

  private async handle(
    instance: Instance,
    payloads: Payload[],
    contexts: MessageContext[],
  ): Promise<Outcome[]> {
    if (!instance.isAlive) return [];
    const ids = payloads.map(({ id }) => id);
    const deeds = ids.map((id) => this.conduct.decide(id));
    const { signal } = contexts[0]!;
    instance.note(
      `starts ${ids.map((id, at) => `${id} (attempt ${contexts[at]!.attempt}, ${deeds[at]})`).join(', ')} of ${this.name}`,
    );
    const run = this.runs.begin(instance, ids, signal);
    this.limits.began(run);
    this.order?.began(run);
    ids.forEach((id, at) => {
      this.ledger.arrived(id, contexts[at]!.messageId);
      this.limits.attempted(id, contexts[at]!.attempt);
    });
    try {
      await this.conduct.work(instance, deeds, signal);
      const outcomes = deeds.map(resultOf);
      if (instance.isAlive) ids.forEach((id, at) => this.fates.returned(id, fateOf(deeds[at]!)));
      return outcomes;
    } finally {
      this.runs.end(run);
      instance.note(`ends ${ids.join(' ')} of ${this.name}`);
    }
  }

  private stored({ id, message: { body, properties } }: Copy): void {
    if (!this.ledger.sent.has(id)) return;
    if (!this.keys.has(id)) this.keys.set(id, (JSON.parse(body.toString()) as Payload).key);
    if (properties.headers?.[Header.crashSuspect] !== undefined) this.suspects.add(id);
    if (properties.headers?.[Header.poisonReason] === 'attempts-exhausted') this.limits.exhausted(id);
  }

  private async replay(instance: Instance): Promise<void> {
    this.replays.push(instance);
    const result = await instance.runtime.poison.replay(this.name).then(describe, errorText);
    this.replays.splice(this.replays.indexOf(instance), 1);
    instance.note(`the replay of ${this.name} ends: ${result}`);
  }
}

function fateOf(deed: Deed): 'ack' | 'park' | 'defer' {
  return PARKINGS.includes(deed) ? 'park' : DEFERRALS.includes(deed) ? 'defer' : 'ack';
}
