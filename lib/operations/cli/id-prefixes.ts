import type { ParkedMessage } from '../../poison/parked-message.js';
import type { PoisonOptions } from '../../poison/poison-options.js';
import type { PoisonQueues } from '../../poison/poison-queues.js';
import { CommandError, concernsOneQueue } from './exit.js';
import type { PoisonTarget } from './poison-targets.js';

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
const HASH = /^(?=.*[a-f])[\da-f]{16,}$/i;
const MIN_PREFIX = 4;
const MAX_CANDIDATES = 5;

/** People shorten only these. `order-1` is not short for `order-12`, nor is `<uuid>-1` for `<uuid>-12`. */
const isRandom = (id: string): boolean => UUID.test(id) || HASH.test(id);

/**
 * Replaces each `--id` that is the start of exactly one parked id by that id. A command that changes messages
 * accepts a prefix only for a random id: a script that repeats `purge --id order-1` must not hit `order-12`.
 */
export async function expandIds(
  given: readonly string[],
  poison: PoisonQueues,
  targets: readonly PoisonTarget[],
  options: PoisonOptions & { changes: boolean },
): Promise<string[]> {
  const { changes, signal, onProgress } = options;
  const candidates = new Map(
    given.filter((id) => !UUID.test(id) && id !== '').map((id) => [id, new Set<string>()]),
  );
  if (candidates.size === 0) return [...given];
  const where = ({ messageId = '' }: ParkedMessage): boolean => {
    for (const [prefix, found] of candidates) {
      if (messageId === prefix || (messageId.startsWith(prefix) && found.size <= MAX_CANDIDATES))
        found.add(messageId);
    }
    return false;
  };
  let hasReadAll = true;
  for (const { queue, location } of targets) {
    try {
      await poison.list(queue, { ...location, where, signal, onProgress });
    } catch (error) {
      // The command reports this queue when its turn comes, and still does the others.
      if (targets.length === 1 || !concernsOneQueue(error)) throw error;
      hasReadAll = false;
    }
  }

  return given.map((prefix) => {
    const found = [...(candidates.get(prefix) ?? [])];
    const [only = prefix] = found;
    if (found.length === 0 || found.includes(prefix)) return prefix;
    if (found.length > 1) {
      const list =
        found.slice(0, MAX_CANDIDATES).join(', ') + (found.length > MAX_CANDIDATES ? ' and more' : '');
      throw new CommandError(`--id ${prefix} is the start of several ids: ${list}; give more of it`);
    }
    // A queue that could not be read may hold another id that starts so.
    if (!changes || (hasReadAll && isRandom(only) && prefix.length >= MIN_PREFIX)) return only;
    throw new CommandError(`no message matches --id ${prefix}; if you mean ${only}, give the whole id`);
  });
}
