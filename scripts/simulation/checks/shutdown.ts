import type { Instance } from '../instance.js';
import type { World } from '../world.js';

/** The steps of a shutdown that have deadlines of their own, such as cancelling consumers and closing channels. */
const CLOSING_MS = 30_000;
const TICK_MS = 1000;
/** A process that is left to exit by itself may take this long. */
const EXIT_MS = 2;
/** A timer that does not keep the process may run out by itself, within the longest deadline of any workload. */
const LINGER_MS = 120_000;

/** For a process that lives on after its app has closed, as a test runner does. Any timer would keep the app in memory. */
export async function watchAfterlife(world: World, { name, appClock, clock }: Instance): Promise<void> {
  for (let waitedMs = 0; clock.pending.size > 0 && waitedMs < LINGER_MS; waitedMs += TICK_MS)
    await appClock.sleep(TICK_MS);
  const [timer] = clock.pending;
  if (timer)
    world.fail('clean shutdown', `${name} closed long ago, and still has ${timer.description}`, name);
}

/** Resolves when the process may exit. */
export async function watchShutdown(world: World, instance: Instance, closing: Promise<void>): Promise<void> {
  const { name, appClock, clock, runtime } = instance;
  // Handlers get the time once, and the publishes that nobody awaited get it again.
  const allowedMs = 2 * runtime.settings.shutdownTimeoutMs + CLOSING_MS;
  // Ticks are counted, so that a freeze is not held against the shutdown.
  let ticks = 0;
  const watch = appClock.every(TICK_MS, () => {
    if (++ticks * TICK_MS > allowedMs)
      world.fail('clean shutdown', `${name} has not closed after ${allowedMs} ms`, name);
  });
  const look = appClock.soon(() => {
    if (runtime.monitor.status().status === 'up')
      world.fail('health tells the truth', `${name} is up, though it shuts down`, name);
  });
  await closing;
  look.cancel();
  watch.cancel();
  await appClock.sleep(EXIT_MS);
  const timer = [...clock.pending].find(({ keepsProcess }) => keepsProcess);
  if (timer) world.fail('clean shutdown', `${name} has closed, and left ${timer.description}`, name);
  const link = world.network.linksOf(instance).find(({ isOpenAtClient }) => isOpenAtClient);
  if (link) world.fail('clean shutdown', `${name} has closed, and left ${link.name} open`, name);
}
