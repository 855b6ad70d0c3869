import type { Stories, Story } from './story.js';
import { keyOf } from './workload.js';

/**
 * The ordered messages whose first run came after that of a later message with the same key.
 * Order is not promised for a message that was not confirmed, or that the library replaced with a copy.
 * One that may have been sent again is only ahead of those that were sent after its confirm.
 */
export function outOfOrder(stories: Stories): number[] {
  const byKey = new Map<number, [number, Story][]>();
  for (const [n, story] of stories) {
    if (story.sent?.kind !== 'ordered' || !story.firstRun) continue;
    if (!byKey.has(keyOf(n))) byKey.set(keyOf(n), []);
    byKey.get(keyOf(n))!.push([n, story]);
  }
  return [...byKey.values()].flatMap((messages) => overtaken(messages.sort(([a], [b]) => a - b)));
}

function overtaken(messages: readonly [number, Story][]): number[] {
  // The earliest first run among the messages from each position on.
  const earliestFrom = Array<number>(messages.length + 1).fill(Infinity);
  for (let index = messages.length - 1; index >= 0; index--)
    earliestFrom[index] = Math.min(earliestFrom[index + 1]!, messages[index]![1].firstRun!.at);

  return messages.flatMap(([n, { end, endedAt, mayBeResent, firstRun }], index) => {
    if (end !== 'resolved' || firstRun!.isCopy) return [];
    let next = index + 1;
    if (mayBeResent) while (next < messages.length && messages[next]![1].sent!.at <= endedAt) next++;
    return earliestFrom[next]! < firstRun!.at ? [n] : [];
  });
}
