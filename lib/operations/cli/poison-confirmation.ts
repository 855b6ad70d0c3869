import { errorText } from '../../primitives/logging/text.js';
import { fromLine } from '../../poison/export-line.js';
import { fingerprintOf } from '../../poison/message-identity.js';
import { readParked } from '../../poison/parked-message.js';
import type { PoisonOptions } from '../../poison/poison-options.js';
import type { PoisonQueues } from '../../poison/poison-queues.js';
import { noting, onlyThese } from '../../poison/shown-messages.js';
import { CommandError } from './exit.js';
import { readingFrom } from './input-file.js';
import { causeLines } from './poison-views.js';
import { confirm, counted, note } from './terminal.js';

/** Shows what the options choose, and asks. Resolves with options that choose those very messages, and no later ones. */
export async function confirmedOptions(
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
    note(...causeLines(summary));
    const question = `${verb} ${counted(shown.length, 'message')} from "${summary.poisonQueue}"?`;
    if (!(await confirm(question, signal))) throw new CommandError('not confirmed, so they stay parked');
  }
  return { ...options, offset: undefined, where: onlyThese(shown) };
}

/** The fingerprints of the messages in an export. */
export function fingerprintsIn(file: string): Promise<string[]> {
  return readingFrom(file, async (lines) => {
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
