import { setTimeout as sleep } from 'node:timers/promises';

/** Polls until `find` gives something, and returns that. */
export async function eventually<T>(find: () => T | Promise<T>): Promise<NonNullable<T>> {
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; await sleep(20)) {
    const found = await find();
    if (found) return found;
  }
  throw new Error(`Never came true: ${find.toString()}`);
}
