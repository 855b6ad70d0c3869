import { RabbitError, refusal } from '../message/errors.js';
import type { WireMessage } from '../message/message.js';
import { errorText } from '../logging/text.js';
import { fromLine } from './export-line.js';
import { parkedProperties } from './parked-message.js';
import type { PoisonImportOptions } from './poison-options.js';
import { withTally } from './selection.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';
import { COPY_WINDOW } from './scan-queue.js';

/** Parks the message of each line, and resolves with their number. It stops at the first failure. */
export async function importLines(
  access: PoisonQueueAccess,
  lines: Iterable<string> | AsyncIterable<string>,
  { dryRun, signal, onProgress }: PoisonImportOptions,
): Promise<number> {
  const underWay: Promise<unknown>[] = [];
  let prepared: Promise<void> | undefined;
  let [number, count] = [0, 0];
  let failure: unknown;
  const fail = (error: unknown): void => void (failure ??= error);
  try {
    for await (const line of lines) {
      number++;
      if (signal?.aborted) fail(new RabbitError('ABORTED', 'It was interrupted', { cause: signal.reason }));
      if (failure !== undefined) break;
      // This takes a byte-order mark off too.
      const text = line.trim();
      if (text === '') continue;
      const { body, properties } = read(text, number);
      if (dryRun) count++;
      else {
        await (prepared ??= prepare(access));
        underWay.push(
          access.send(access.poisonQueue, body, parkedProperties(properties)).then(() => count++, fail),
        );
        if (underWay.length >= COPY_WINDOW) await underWay.shift();
      }
      onProgress?.({ read: number });
    }
  } catch (error) {
    fail(error);
  }
  await Promise.all(underWay);
  if (failure === undefined) return count;
  throw dryRun ? failure : withTally(failure, `${count} imported`);
}

function read(line: string, number: number): Pick<WireMessage, 'body' | 'properties'> {
  try {
    return fromLine(line);
  } catch (error) {
    throw refusal('INVALID_MESSAGE', `Line ${number} cannot be imported: ${errorText(error)}`);
  }
}

async function prepare(access: PoisonQueueAccess): Promise<void> {
  const unavailableReason = await access.writeObstacle();
  if (unavailableReason) throw unavailableReason;
  await access.createPoisonQueue();
  await access.openWayInto(access.poisonQueue);
}
