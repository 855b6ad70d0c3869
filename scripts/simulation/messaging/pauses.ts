import { defineQueue } from '../../../lib/messages/contracts/contract.js';
import { errorText } from '../../../lib/primitives/errors.js';
import { Ledger } from '../checks/ledger.js';
import type { Instance } from '../instance.js';
import type { Feature, Unfinished } from '../workload.js';
import type { World } from '../world.js';
import type { Payload } from './choices.js';
import { Probes } from './probes.js';
import { Sending } from './sending.js';
import { WorkQueue } from './work-queue.js';

const QUEUE = 'payouts';
const PROMISED_MS = 5000;
const LOOK_MS = 500;

/** Operators pause and resume one queue for every instance, through any instance and at the same time. */
export const pauses: Feature = {
  name: 'pauses',
  weight: 1,
  create(world, random) {
    const Payouts = defineQueue<Payload>(QUEUE);
    const ledger = new Ledger(world, 'p');
    const queue = new WorkQueue(world, random, QUEUE, ledger);
    const sending = new Sending(random, ledger, Payouts);
    const operators = new Operators(world);
    const probes = new Probes(
      world,
      (instance) => sending.plain(instance),
      ({ id }) => queue.fates.hasEnded(id),
    );

    return {
      setUp(instance) {
        const handle = queue.handlerIn(instance);
        const checkStart = operators.watch(instance);
        const invoke: typeof handle = (call) => (checkStart(), handle(call));
        return [{ kind: 'consumer', label: QUEUE, source: Payouts, options: queue.options, invoke }];
      },
      load() {
        world.spread(random, random.int(10, 50), (instance) => sending.any(instance));
        world.spread(random, random.int(1, 8), (instance) =>
          operators.tell(instance, random.pick(['pause', 'pause', 'pause', 'resume'])),
        );
      },
      faults: queue.faults,
      unfinished: () =>
        operators.unfinished() ?? ledger.unfinished() ?? queue.unfinished() ?? probes.unfinished(),
      check: () => queue.check(),
    };
  },
};

interface Change {
  readonly instance: Instance;
  readonly verb: 'pause' | 'resume';
  /** A change of the other kind ran at the same time, so either may have come last. */
  isContested: boolean;
}

/** What the operators were told, and the check that it is true. */
class Operators {
  /** Unset while a change may have taken effect without being confirmed. */
  private known: { readonly isPaused: boolean; readonly since: number } | undefined = {
    isPaused: false,
    since: 0,
  };
  private readonly changes = new Set<Change>();

  constructor(private readonly world: World) {}

  private get running(): Change[] {
    return [...this.changes].filter(({ instance }) => instance.isAlive);
  }

  tell(instance: Instance, verb: Change['verb']): void {
    const isPaused = verb === 'pause';
    const rivals = this.running.filter((other) => other.verb !== verb);
    const change = { instance, verb, isContested: rivals.length > 0 };
    for (const rival of rivals) rival.isContested = true;
    if (this.known?.isPaused !== isPaused) this.known = undefined;
    this.changes.add(change);
    instance.note(`is told to ${verb} ${QUEUE} everywhere`);
    const confirmed = (): string => {
      if (instance.isAlive && !change.isContested) this.known ??= { isPaused, since: this.world.now };
      return 'it is stored';
    };
    void instance.runtime.consumers[verb](QUEUE, { everywhere: true })
      .then(confirmed, errorText)
      .then((result) => {
        this.changes.delete(change);
        instance.note(`the ${verb} of ${QUEUE} ends: ${result}`);
      });
  }

  /** Gives the check for each start of the handler in this new instance. */
  watch(instance: Instance): () => void {
    const { world } = this;
    const startedAt = world.now;
    let [lookedAt, troubledAt] = [startedAt, startedAt];
    // A frozen process and a broken socket cannot learn of a pause.
    const look = (): void => {
      const links = world.network.linksOf(instance).filter(({ isOpenAtClient }) => isOpenAtClient);
      if (world.now - lookedAt > LOOK_MS + 50 || !links.every(({ isSound }) => isSound))
        troubledAt = world.now;
      lookedAt = world.now;
    };
    instance.appClock.every(LOOK_MS, look);
    return () => {
      look();
      if (!instance.isAlive || !this.known?.isPaused) return;
      const { since } = this.known;
      if (since < startedAt || world.now - Math.max(since, troubledAt) > PROMISED_MS)
        world.fail(
          'a pause holds',
          `${instance.name} starts a call ${Math.round(world.now - since)} ms after ${QUEUE} was paused`,
          instance.name,
          QUEUE,
        );
    };
  }

  /** Once the faults have stopped, an operator resumes the queue. */
  unfinished(): Unfinished | undefined {
    const [instance] = this.world.running;
    if (this.running.length > 0) return { what: `a change of ${QUEUE} has not ended`, subjects: [QUEUE] };
    if (this.known?.isPaused === false) return undefined;
    instance?.loop.enter(() => this.tell(instance, 'resume'));
    return { what: `${QUEUE} cannot be resumed`, subjects: [QUEUE] };
  }
}
