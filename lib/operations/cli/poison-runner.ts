import { fromLine } from '../../poison/export-line.js';
import { noting, onlyThese } from '../../poison/operation.js';
import { fingerprintOf, readParked } from '../../poison/parked-message.js';
import type { PoisonOptions, PoisonResult } from '../../poison/poison-options.js';
import type { PoisonQueues } from '../../poison/poison-queues.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import { errorText } from '../../primitives/logging/text.js';
import { withBroker } from './broker-access.js';
import { CommandError, concernsOneQueue } from './exit.js';
import { readingFrom } from './files.js';
import { checkTargets, expandIds, filtersOf, findTargets, type PoisonFlags } from './poison-targets.js';
import { causeLines } from './poison-views.js';
import { counted, type Invocation } from './invocation.js';

/** What a command has to say about one queue. */
interface QueueReport {
  /** What `--json` prints. */
  readonly result: PoisonResult & { dryRun?: boolean; messages?: object[] };
  readonly lines: readonly string[];
  /** Standard output holds messages, so the report goes to standard error, and never as JSON. */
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
  cli: Invocation,
  names: readonly string[],
  flags: PoisonFlags,
  effect: 'reads' | 'removes',
  action: QueueAction,
): Promise<void> {
  checkTargets(names, flags);
  const isSeveral = isForSeveral(names, flags);
  const exported = flags.from === undefined ? undefined : await fingerprintsIn(cli, flags.from);
  const results: (PoisonResult & { queue: string })[] = [];
  const failures: { queue: string; error: string }[] = [];
  const count = (): number => results.reduce((sum, result) => sum + result.count, 0);

  await withBroker(cli, flags, async (host) => {
    const targets = await findTargets(cli, names, flags, host);
    const controls = { signal: cli.interruption(), onProgress: cli.progressReporter() };
    const changes = effect === 'removes';
    const ids = flags.id && (await expandIds(flags.id, host.poison, targets, { ...controls, changes }));
    try {
      for (const { queue, location } of targets) {
        try {
          const where = exported && onlyThese(exported);
          const options = { ...filtersOf(flags), ids, where, ...location, ...controls };
          const { result, lines, isAside } = await action(host.poison, queue, options, host.log.redactor);
          results.push({ ...result, queue });
          if (isAside) cli.note(...lines);
          else if (!flags.json) await cli.print(isSeveral ? [`== ${queue}`, ...lines, ''] : lines);
          else if (!isSeveral) await cli.printJson(results[0]);
        } catch (error) {
          if (!isSeveral || !concernsOneQueue(error)) throw error;
          failures.push({ queue, error: errorText(error) });
          cli.note(`error: ${queue}: ${errorText(error)}`);
        }
      }
    } finally {
      // What was done is reported even if the command ends early.
      if (isSeveral && flags.json) await cli.printJson({ count: count(), queues: results, failures });
      else if (isSeveral)
        await cli.print([`In all: ${counted(count(), 'message')} of ${counted(results.length, 'queue')}.`]);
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

/** Shows what the options choose, and asks. Resolves with options that choose those very messages, and no later ones. */
export async function confirmedOptions(
  cli: Invocation,
  verb: 'Replay' | 'Delete',
  poison: PoisonQueues,
  queue: string,
  options: PoisonOptions,
): Promise<PoisonOptions> {
  const { offset = 0, limit = Infinity, where: given, signal } = options;
  const matching: string[] = [];
  const noted = noting(matching);
  const where: PoisonOptions['where'] = (message) => (given?.(message) ?? true) && noted(message);
  const summary = await poison.summarize(queue, { ...options, where });
  const shown = matching.slice(offset, offset + limit);
  if (shown.length > 0) {
    cli.note(...causeLines(summary, cli.shell.clock.now()));
    const question = `${verb} ${counted(shown.length, 'message')} from "${summary.poisonQueue}"?`;
    if (!(await cli.confirm(question, signal))) throw new CommandError('not confirmed, so they stay parked');
  }
  return { ...options, offset: undefined, where: onlyThese(shown) };
}

/** The fingerprints of the messages in an export. */
function fingerprintsIn(cli: Invocation, file: string): Promise<string[]> {
  return readingFrom(cli, file, async (lines) => {
    const fingerprints: string[] = [];
    let number = 0;
    for await (const line of lines()) {
      number++;
      try {
        if (line.trim() !== '') fingerprints.push(fingerprintOf(readParked(fromLine(line.trim()))));
      } catch (error) {
        throw new CommandError(`line ${number} of ${file} is not an exported message: ${errorText(error)}`);
      }
    }
    return fingerprints;
  });
}
