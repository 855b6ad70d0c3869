import { Outcome } from '../../messages/outcome.js';
import { isThenable } from '../../primitives/waiting.js';

/** Stands in a batch's list of outcomes for a message that failed, whatever became of the others. */
export class FailedItem {
  constructor(readonly error: unknown) {}
}

/** For a list that holds promises, as `payloads.map(async ...)` gives: what each of them ends with. */
export function eachSettled(result: unknown): Promise<unknown[]> | undefined {
  if (!Array.isArray(result) || !result.some(isThenable)) return undefined;
  const failed = (error: unknown): unknown => (error instanceof Outcome ? error : new FailedItem(error));
  return Promise.all(result.map((item) => Promise.resolve(item).catch(failed)));
}

/** What a batch handler's result says about each message. Throws when a list of outcomes has another length. */
export function resultsFor(result: unknown, count: number): readonly unknown[] {
  const isOneEach =
    Array.isArray(result) && result.some((item) => item instanceof Outcome || item instanceof FailedItem);
  if (!isOneEach) return Array.from({ length: count }, () => result);
  if (result.length === count) return result;
  throw new Error(`the handler returned ${result.length} outcomes for ${count} messages`);
}
