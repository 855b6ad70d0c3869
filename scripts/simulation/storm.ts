import type { Random } from './time/random.js';
import type { Fault } from './workload.js';
import type { World } from './world.js';

/** Strikes with a few kinds of fault, and heals them all at the end. Few kinds at a time reach deeper than all at once. */
export async function storm(world: World, random: Random, faults: readonly Fault[]): Promise<void> {
  const { scheduler, trace } = world;
  const kinds = Array.from({ length: random.int(1, 4) }, () => random.pick(faults)!);
  const heals = new Set<() => void>();
  const strike = (): void => {
    const fault = random.pick(kinds)!;
    const struck = world.isCalm ? undefined : fault.strike(random);
    if (!struck) return;
    const { what, heal, forMs = random.duration(10, 60_000) } = struck;
    world.struck.add(fault.name);
    trace.note('fault', `${fault.name}: ${what}`);
    if (!heal) return;
    const healOnce = (): void => {
      if (!heals.delete(healOnce)) return;
      trace.note('fault', `${fault.name} ends: ${what}`);
      heal();
    };
    heals.add(healOnce);
    scheduler.after(forMs, healOnce);
  };

  for (let left = random.pick([0, 1, 2, 3, 4, 6, 8, 12, 12, 24]); left > 0; left--) {
    // Most of the time nothing is in flight, so most faults wait for some traffic and land in the middle of it.
    const frames = random.chance(0.75) ? random.duration(1, 40) : 0;
    scheduler.after(random.next() * world.stormMs, () => world.network.afterFrames(frames, strike));
  }
  await scheduler.sleep(world.stormMs + random.duration(100, 20_000));
  for (const heal of heals) heal();
  world.isCalm = true;
  trace.note('run', 'the faults have stopped');
}
