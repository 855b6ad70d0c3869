import type { Redactor } from '../../primitives/logging/redactor.js';
import { errorText } from '../../primitives/logging/text.js';
import type { PoisonOptions, PoisonResult } from '../../poison/poison-options.js';
import type { PoisonQueues } from '../../poison/poison-queues.js';
import { onlyThese } from '../../poison/shown-messages.js';
import { interruption, withBroker } from './broker-access.js';
import { CommandError, concernsOneQueue } from './exit.js';
import { expandIds } from './id-prefixes.js';
import { policySource } from './management-access.js';
import { fingerprintsIn } from './poison-confirmation.js';
import { filtersOf, type PoisonFlags } from './poison-flags.js';
import { checkTargets, findTargets } from './poison-targets.js';
import { counted, note, print, printJson, progressReporter } from './terminal.js';

/** What a command has to say about one queue. */
interface QueueReport {
  /** What `--json` prints. */
  readonly result: PoisonResult & { dryRun?: boolean; messages?: object[] };
  readonly lines: readonly string[];
  /** Its standard output holds messages, so the report goes to standard error, and never as JSON. */
  readonly isAside?: boolean;
}

type QueueAction = (
  poison: PoisonQueues,
  queue: string,
  options: PoisonOptions,
  redactor: Redactor,
) => Promise<QueueReport>;

export const isForSeveral = (names: readonly string[], flags: PoisonFlags): boolean =>
  flags.all === true || names.length > 1;

/** Runs an action on each queue in turn, and prints the results. One queue's failure does not stop the others. */
export async function runOnQueues(
  names: readonly string[],
  flags: PoisonFlags,
  effect: 'reads' | 'removes',
  action: QueueAction,
): Promise<void> {
  checkTargets(names, flags);
  const isSeveral = isForSeveral(names, flags);
  const exported = flags.from === undefined ? undefined : await fingerprintsIn(flags.from);
  const results: (PoisonResult & { queue: string })[] = [];
  const failures: { queue: string; error: string }[] = [];
  const count = (): number => results.reduce((sum, result) => sum + result.count, 0);

  await withBroker(flags, async (host) => {
    host.poison.policies = policySource(flags);
    const targets = await findTargets(names, flags, host);
    const controls = { signal: interruption(), onProgress: progressReporter() };
    const changes = effect === 'removes';
    const ids = flags.id && (await expandIds(flags.id, host.poison, targets, { ...controls, changes }));
    try {
      for (const { queue, location } of targets) {
        try {
          const where = exported && onlyThese(exported);
          const options = { ...filtersOf(flags), ids, where, ...location, ...controls };
          const { result, lines, isAside } = await action(host.poison, queue, options, host.log.redactor);
          results.push({ ...result, queue });
          if (isAside) note(...lines);
          else if (!flags.json) await print(isSeveral ? [`== ${queue}`, ...lines, ''] : lines);
          else if (!isSeveral) await printJson(results[0]);
        } catch (error) {
          if (!isSeveral || !concernsOneQueue(error)) throw error;
          failures.push({ queue, error: errorText(error) });
          note(`error: ${queue}: ${errorText(error)}`);
        }
      }
    } finally {
      // What was done is reported even if the command ends early.
      if (isSeveral && flags.json) await printJson({ count: count(), queues: results, failures });
      else if (isSeveral)
        await print([`In all: ${counted(count(), 'message')} of ${counted(results.length, 'queue')}.`]);
    }
  });

  if (failures.length > 0)
    throw new CommandError(`it failed for ${failures.map(({ queue }) => queue).join(', ')}`);
  // Whoever names a message expects it to be there.
  const named = flags.id
    ? `--id ${flags.id.join(', ')}`
    : flags.fingerprint && `--fingerprint ${flags.fingerprint.join(', ')}`;
  if (named && count() === 0)
    throw new CommandError(
      `no message in ${isSeveral ? 'these queues' : `"${results[0]?.poisonQueue}"`} matches ${named}`,
    );
}
