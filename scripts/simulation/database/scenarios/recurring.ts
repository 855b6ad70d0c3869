import { poisonQueueName } from '../../../../lib/broker/topology/side-queues.js';
import type { MessageContext } from '../../../../lib/messages/message.js';
import { marksOf } from '../../../../lib/nest/handler-decorators.js';
import { Recurring } from '../../../../lib/persistence/recurring/decorator.js';
import type { Occurrence } from '../../../../lib/persistence/recurring/occurrence.js';
import { readEnvelope } from '../../../../lib/persistence/store/stored-text.js';
import type { Instance } from '../../instance.js';
import { describe } from '../../messaging/choices.js';
import type { Random } from '../../time/random.js';
import type { Service } from '../service.js';
import { decorate, handlersOfGroup } from './saga-class.js';
import { chooseInboxOptions, Habits, type Scenario, type Stage } from './scenario.js';

const NAME = 'sweep';
const GUARANTEE = 'each occurrence once';

/** A recurring job that ignores its signal. In some runs, half the processes have a schedule that is twice as fast. */
export function recurring({ world }: Stage, random: Random): Scenario {
  const habits = new Habits(world, random);
  const { concurrency: _, ...common } = chooseInboxOptions(random);
  const options = {
    ...common,
    inbox: random.chance(0.3),
    missed: random.pick(['all', 'all', 'once', 'skip'] as const),
  };
  const [seconds, isMixed] = [random.pick([4, 10, 20]), random.chance(0.4)];
  const periodMs = seconds * 1000;
  world.trace.note(
    'setup',
    `a job each ${seconds} s${isMixed ? ' or twice as often' : ''}, with ${describe(options)}`,
  );

  const written = new Set<string>();
  const handled = new Set<string>();
  /** The occurrences that have run to their end, or have been parked. */
  const settled = new Set<number>();
  const running = new Set<{ readonly instance: Instance }>();
  const fail = (detail: string, id: string): void => world.fail(GUARANTEE, detail, id);
  /** A lease cannot bind a process that is frozen or cut off from the database, and a failover loses what was stored. */
  const isStoreTrusted = (): boolean => ![...world.struck].some((fault) => /freeze|database/.test(fault));
  const hasFailedOver = (): boolean => world.struck.has('database failover');
  world.host.watchers.push({
    stored(queue, { message }) {
      if (queue === poisonQueueName(`app.recurring.${NAME}`))
        settled.add(Date.parse(message.properties.messageId!.split('@')[1]!));
    },
  });

  async function run(service: Service, { scheduledAt }: Occurrence, ctx: MessageContext): Promise<unknown> {
    const { instance } = service;
    const id = ctx.messageId!;
    instance.note(`runs ${id}`);
    const other = [...running].find((call) => call.instance.isAlive);
    if (other && isStoreTrusted())
      fail(`${instance.name} runs ${id} beside a call in ${other.instance.name}`, id);
    if (scheduledAt.getTime() > world.clock.now()) fail(`${id} runs before its time`, id);
    if (handled.has(id) && isStoreTrusted() && !world.struck.has('crash'))
      fail(`${id} runs again after its success`, id);
    const call = { instance };
    running.add(call);
    try {
      await instance.appClock.sleep(random.duration(1, Math.min(periodMs, options.timeoutMs!) / 4));
      const outcome = await habits.misbehave(service, options.timeoutMs!, ctx);
      if (outcome || !instance.isAlive) return outcome;
      settled.add(scheduledAt.getTime());
      // The commit of an inbox handler is still to come.
      if (!ctx.signal.aborted && !options.inbox) handled.add(id);
      return undefined;
    } finally {
      running.delete(call);
    }
  }

  function watchWrites({ recurringDeps: { store } }: Service): void {
    const advance = store.advance.bind(store);
    store.advance = async (job, revision, change) => {
      const isDone = await advance(job, revision, change);
      for (const { envelope, body } of isDone ? change.messages : []) {
        const id = readEnvelope(envelope, body).properties.messageId!;
        if (written.has(id) && !hasFailedOver()) fail(`${id} was written to the outbox twice`, id);
        written.add(id);
      }
      return isDone;
    };
  }

  let firstMs = Infinity;
  let lastMs: number | undefined;
  const following = (): number => (Math.floor(world.clock.now() / periodMs) + 1) * periodMs;
  return {
    handlers(service) {
      class Sweeper {
        sweep(occurrence: Occurrence, ctx: MessageContext): Promise<unknown> {
          return run(service, occurrence, ctx);
        }
      }
      const cron = `*/${isMixed && random.chance(0.5) ? seconds / 2 : seconds} * * * * *`;
      decorate(Sweeper, 'sweep', Recurring(NAME, { ...options, cron }));
      watchWrites(service);
      const sweeper = new Sweeper();
      return handlersOfGroup(service, sweeper, marksOf(sweeper)[0]!.group!, service.recurringDeps);
    },
    load: () => void (firstMs = following()),
    unfinished() {
      const untilMs = (lastMs ??= following());
      if (![...settled].some((atMs) => atMs >= untilMs))
        return { what: 'the job has not run again', subjects: [NAME] };
      // A failover may lose the job's first row, and with it the time from which its occurrences count.
      if (options.missed !== 'all' || hasFailedOver()) return undefined;
      for (let atMs = firstMs; atMs <= untilMs; atMs += periodMs) {
        const id = `${NAME}@${new Date(atMs).toISOString()}`;
        if (!settled.has(atMs)) return { what: `${id} has neither run nor been parked`, subjects: [id] };
      }
      return undefined;
    },
  };
}
