import { errorText } from '../primitives/logging/text.js';
import { RabbitError } from '../primitives/errors.js';
import { messageFilter } from './message-filter.js';
import type { ParkedMessage } from './parked-message.js';
import type { PoisonOptions, PoisonResult } from './poison-options.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';
import { scanQueue } from './scan-queue.js';
import type { ScanAction, ScanNeeds } from './scan-visitor.js';

/** What is done with each chosen message. */
export interface Operation extends ScanNeeds {
  /** For errors, as in "3 replayed". */
  readonly participle: string;
  /** Whether the message belongs to the work queue, in a poison queue that may be shared. */
  concerns(message: ParkedMessage): boolean;
  /** Resolves when it is time for this message. */
  pace?(message: ParkedMessage): Promise<void>;
  apply(message: ParkedMessage): ScanAction | void | Promise<ScanAction | void>;
  /** Runs after the last message, also when the operation has failed. */
  finish?(): Promise<void>;
}

/** Applies an operation to the messages that the options choose. After a failure, it only puts the rest back. */
export async function applyToChosen(
  access: PoisonQueueAccess,
  options: PoisonOptions,
  operation: Operation,
  stillParked: (count: number) => void,
): Promise<PoisonResult> {
  const { offset = 0, limit = Infinity, signal, onProgress } = options;
  const passes = messageFilter(options, access.deps.redactor);
  const result = { poisonQueue: access.poisonQueue, count: 0, skipped: 0, foreign: 0 };
  let [matched, chosen] = [0, 0];
  let failure: unknown;
  const fail = (error: unknown): undefined => void (failure ??= error);
  const countAs = (kind: 'count' | 'skipped' | 'foreign'): undefined => {
    result[kind]++;
  };
  const isStopped = (): boolean => {
    if (signal?.aborted) fail(interrupted(signal));
    return failure !== undefined;
  };

  const visit = async (message: ParkedMessage): Promise<ScanAction> => {
    if (!operation.concerns(message)) return countAs('foreign');
    if (!passes(message) || ++matched <= offset || chosen >= limit) return countAs('skipped');
    if (!isStopped()) await operation.pace?.(message);
    if (isStopped()) return undefined;
    const action = await operation.apply(message);
    chosen++;
    if (!action) return countAs('count');
    action.removeAfter.then(() => countAs('count'), fail);
    return action;
  };
  if (!isStopped()) {
    await scanQueue(access, {
      ...operation,
      visit: (message) => visit(message).catch(fail),
      progress: onProgress,
      stillParked,
    }).catch(fail);
    await operation.finish?.().catch(fail);
  }
  if (failure === undefined) return result;
  throw chosen === 0 ? failure : withProgress(failure, `${result.count} ${operation.participle}`);
}

export function interrupted(signal: AbortSignal): RabbitError {
  return new RabbitError('ABORTED', 'It was interrupted', { cause: signal.reason });
}

/** Says how far the work had come. An error of the caller's own stays as it is. */
export function withProgress(cause: unknown, done: string): unknown {
  return cause instanceof RabbitError
    ? new RabbitError(cause.code, `${errorText(cause)} (${done} until then)`, { cause })
    : cause;
}
