import { errorText, hasCode, refusal } from '../primitives/errors.js';
import { fromLine } from './export-line.js';
import { interrupted, withProgress } from './operation.js';
import { type MessageContent, readParked } from './parked-message.js';
import type { PoisonImportOptions } from './poison-options.js';
import { COPY_WINDOW, type PoisonQueueAccess } from './poison-queue-access.js';

/** Parks the message of each line, and resolves with their number. It stops at the first failure. */
export async function importLines(
  access: PoisonQueueAccess,
  lines: Iterable<string> | AsyncIterable<string>,
  { dryRun, signal, onProgress }: PoisonImportOptions,
): Promise<number> {
  const underWay: Promise<unknown>[] = [];
  let room: number | undefined;
  let isQueueKnown = false;
  let [number, count] = [0, 0];
  let failure: unknown;
  const fail = (error: unknown): void => void (failure ??= error);
  try {
    for await (const line of lines) {
      number++;
      if (signal?.aborted) fail(interrupted(signal));
      if (failure !== undefined) break;
      // Trimming also removes a byte-order mark.
      const text = line.trim();
      if (text === '') continue;
      const message = read(text, number);
      const failedIn = readParked(message).queue;
      if (failedIn !== undefined && !isQueueKnown) {
        if (failedIn !== access.queue) await refuseTypo(access, failedIn, number);
        isQueueKnown = true;
      }
      if (dryRun) count++;
      else {
        room ??= await prepare(access);
        if (room-- <= 0)
          throw refusal('PRECONDITION_FAILED', `Queue "${access.poisonQueue}" is at its length limit`);
        underWay.push(access.park(message).then(() => count++, fail));
        if (underWay.length >= COPY_WINDOW) await underWay.shift();
      }
      onProgress?.({ read: number });
    }
  } catch (error) {
    fail(error);
  }
  await Promise.all(underWay);
  if (failure === undefined) return count;
  throw dryRun ? failure : withProgress(failure, `${count} imported`);
}

function read(line: string, number: number): MessageContent {
  try {
    return fromLine(line);
  } catch (error) {
    const problem = `${errorText(error)}${reformattingHint(line)}`;
    throw refusal('INVALID_MESSAGE', `Line ${number} cannot be imported: ${problem}`);
  }
}

/** `jq .` and the formatter of an editor spread a message over lines, or gather the messages in an array. */
function reformattingHint(line: string): string {
  if (line === '{') return ' (jq -c . restores that)';
  return line.startsWith('[') ? " (for an array, use jq -c '.[]')" : '';
}

/** An import creates its poison queue, so a mistyped name would put the messages where nobody looks. */
async function refuseTypo(access: PoisonQueueAccess, failedIn: string, number: number): Promise<void> {
  try {
    await access.workQueueStatus();
  } catch (error) {
    // An account that may not check the work queue cannot tell.
    if (hasCode(error, 'ACCESS_REFUSED')) return;
    if (!hasCode(error, 'NOT_FOUND')) throw error;
    const problem = `There is no queue "${access.queue}", and the message of line ${number} failed in "${failedIn}"`;
    throw refusal('NOT_FOUND', `${problem}; import into that queue, or create "${access.queue}" first`);
  }
}

/** Resolves with the number of messages that the poison queue takes before it drops its oldest. */
async function prepare(access: PoisonQueueAccess): Promise<number> {
  const obstacle = await access.whyNotWritable();
  if (obstacle) throw obstacle;
  await access.createPoisonQueue();
  await access.openWayInto(access.poisonQueue);
  const { messages } = await access.lengthLimits(access.poisonQueue);
  return messages === Infinity ? messages : messages - (await access.status()).messageCount;
}
