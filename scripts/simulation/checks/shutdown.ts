import type { Instance } from '../instance.js';
import type { World } from '../world.js';

/** The steps of a shutdown that have deadlines of their own, such as cancelling consumers and closing channels. */
const CLOSING_MS = 60_000;
const TICK_MS = 1000;
/** A process that is left to exit by itself may take this long. */
const EXIT_MS = 50;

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
  await closing;
  watch.cancel();
  await appClock.sleep(EXIT_MS);
  const timer = [...clock.pending].find(({ keepsProcess }) => keepsProcess);
  if (timer) world.fail('clean shutdown', `${name} has closed, and left ${timer.description}`, name);
  const link = world.network.linksOf(instance).find(({ isOpenAtClient }) => isOpenAtClient);
  if (link) world.fail('clean shutdown', `${name} has closed, and left ${link.name} open`, name);
}
