import { eachSettled, FailedItem, resultsFor } from '../consuming/handlers/batch-results.js';
import { isValues, lastOf } from '../consuming/handlers/values.js';
import type { MessageContext } from '../messages/message.js';
import type { EnhancedCall } from './enhanced-call.js';

interface BatchStages {
  forOne(payload: unknown, ctx: MessageContext): EnhancedCall;
  /** Calls the handler inside its interceptors and filters. */
  run(payloads: unknown[], contexts: MessageContext[], lists: unknown[]): Promise<unknown>;
}

/**
 * Guards and pipes judge each message alone, so that one bad message does not take its batch along.
 * The handler gets the rest, with a list for each of its parameters. Gives one result for each message.
 */
export async function runBatch(
  payloads: readonly unknown[],
  contexts: readonly MessageContext[],
  stages: BatchStages,
): Promise<unknown[]> {
  const results = Array.from<unknown>({ length: contexts.length });
  const admissions = contexts.map(async (ctx, at) => {
    const call = stages.forOne(payloads[at], ctx);
    let values: unknown[] | undefined;
    results[at] = await call
      .guarded(() => call.withArguments((given) => void (values = given)))
      .catch((failure: unknown) => new FailedItem(failure));
    return values ? [{ at, ctx, values }] : [];
  });
  const admitted = (await Promise.all(admissions)).flat();
  const [first] = admitted;
  if (!first) return results;

  let own: readonly unknown[];
  try {
    const result = await stages.run(
      admitted.map(({ at }) => payloads[at]),
      admitted.map(({ ctx }) => ctx),
      first.values.map((_, index) => admitted.map(({ values }) => values[index])),
    );
    const last = isValues(result) ? await lastOf(result, first.ctx.signal, undefined) : result;
    own = resultsFor(await (eachSettled(last) ?? last), admitted.length);
  } catch (error) {
    own = admitted.map(() => new FailedItem(error));
  }
  admitted.forEach(({ at }, place) => (results[at] = own[place]));
  return results;
}
