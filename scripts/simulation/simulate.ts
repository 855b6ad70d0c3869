import { errorText } from '../../lib/primitives/errors.js';
import { brokerFaults } from './broker/faults.js';
import { unhealthy } from './checks/health.js';
import { Deployment } from './deployment.js';
import { FEATURES } from './features.js';
import type { Violation } from './guarantees.js';
import { currentMessage } from './instance.js';
import { storm } from './storm.js';
import type { Random } from './time/random.js';
import type { Trace } from './trace.js';
import type { Feature, Unfinished, Workload } from './workload.js';
import { World } from './world.js';

export interface Run {
  readonly violation: Violation | undefined;
  readonly trace: Trace;
  readonly steps: number;
  readonly virtualMs: number;
  /** The names of the faults that struck. */
  readonly struck: readonly string[];
}

/** Covers the longest waits of the library and the broker several times, such as the three minutes of a refused dead letter. */
const DRAIN_MS = 20 * 60_000;
const MAX_STEPS = 500_000;

/** Runs one seed. Runs in one process must not overlap. */
export async function simulate(seed: number, features: readonly Feature[] = FEATURES): Promise<Run> {
  const world = new World(seed);
  const { scheduler, trace } = world;
  const workloads = choose(features, world.random.fork('features')).map((feature) =>
    feature.create(world, world.random.fork(feature.name)),
  );
  const thrown = (error: unknown): void =>
    world.fail('no crash', (error instanceof Error && error.stack) || errorText(error));
  let hasEnded = false;
  scheduler.after(0, () => void play(world, workloads).then(() => (hasEnded = true), thrown));

  process.on('unhandledRejection', thrown).on('uncaughtException', thrown);
  await scheduler.run(() => hasEnded || world.violation !== undefined || scheduler.steps > MAX_STEPS, thrown);
  process.off('unhandledRejection', thrown).off('uncaughtException', thrown);
  if (!hasEnded) world.fail('no crash', `the run had not ended after ${scheduler.steps} steps`);

  for (const workload of workloads) workload.dispose?.();
  currentMessage.disable();
  const { violation, struck } = world;
  return { violation, trace, steps: scheduler.steps, virtualMs: world.now, struck: [...struck] };
}

async function play(world: World, workloads: readonly Workload[]): Promise<void> {
  const { scheduler, random } = world;
  const deployment = new Deployment(world, random.fork('deployment'), workloads);
  deployment.start();
  while (world.running.length === 0) await scheduler.sleep(20);

  for (const workload of workloads) workload.load?.();
  const ownFaults = workloads.flatMap(({ faults = [] }) => faults);
  await storm(world, random.fork('faults'), [...brokerFaults(world), ...deployment.faults, ...ownFaults]);

  await drain(world, () => {
    if (!deployment.isSettled) return { what: 'not every instance runs' };
    const broken = [...world.network.links].find(({ isSound }) => !isSound);
    if (broken) return { what: `${broken.name} is still half open` };
    for (const workload of workloads) {
      const unfinished = workload.unfinished?.();
      if (unfinished) return unfinished;
    }
    const leaking = world.running.find(({ runtime }) => runtime.load.buffered > 0);
    if (leaking) return { what: `the buffer of ${leaking.name} is not empty`, subjects: [leaking.name] };
    return unhealthy(world);
  });
  if (world.violation) return;
  for (const workload of workloads) workload.check?.();
  if (world.violation) return;
  const [unmodelled] = world.host.context.unmodelledUses;
  if (unmodelled) throw unmodelled;
  world.trace.note('run', 'all has drained');
  await deployment.end();
}

async function drain(world: World, unfinished: () => Unfinished | undefined): Promise<void> {
  const since = world.now;
  for (let left = unfinished(); left; left = unfinished()) {
    const waitedMs = world.now - since;
    if (waitedMs > DRAIN_MS)
      return world.fail(
        'all drains',
        `${DRAIN_MS / 60_000} minutes after the faults, ${left.what}`,
        ...(left.subjects ?? []),
      );
    await world.scheduler.sleep(200 + waitedMs / 8);
  }
}

function choose(features: readonly Feature[], random: Random): Feature[] {
  const draw = (): Feature => {
    let point = random.next() * features.reduce((sum, { weight }) => sum + weight, 0);
    return features.find(({ weight }) => (point -= weight) < 0)!;
  };
  const drawn = [...new Set(random.chance(0.25) ? [draw(), draw()] : [draw()])];
  return drawn.every(({ hasOutbox }) => hasOutbox) ? drawn.slice(0, 1) : drawn;
}
