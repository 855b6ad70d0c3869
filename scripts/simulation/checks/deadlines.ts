import type { Instance } from '../instance.js';
import type { World } from '../world.js';

const SLACK_MS = 10;

/** Checks that a publish or a call ends in time. Returns the function to call when it has ended. */
export function watchDeadline(world: World, instance: Instance, id: string, timeoutMs: number): () => void {
  const late = (): void =>
    world.fail('every call ends', `${id} of ${instance.name} has not ended after its ${timeoutMs} ms`, id);
  // In two steps, so that after a freeze the library's own timer gets its turn.
  let timer = instance.appClock.after(timeoutMs, () => (timer = instance.appClock.after(SLACK_MS, late)));
  return () => timer.cancel();
}
