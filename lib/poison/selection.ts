import { RabbitError } from '../message/errors.js';
import { errorText } from '../logging/text.js';
import type { ParkedMessage } from './parked-message.js';
import type { PoisonOptions, PoisonResult } from './poison-options.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';
import { type ScanAction, sweep, type Visitor } from './scan-queue.js';

/** What is done with each chosen message. */
export interface Operation extends Pick<Visitor, 'window' | 'writes'> {
  /** For errors, as in "3 replayed". */
  readonly participle: string;
  concerns(message: ParkedMessage): boolean;
  /** Resolves when it is time for the next message. */
  pace?(): Promise<void>;
  apply(message: ParkedMessage): ScanAction | void | Promise<ScanAction | void>;
}

/** Applies an operation to the messages that the options choose. After a failure, it only puts the rest back. */
export async function applyToChosen(
  access: PoisonQueueAccess,
  options: PoisonOptions,
  operation: Operation,
): Promise<PoisonResult> {
  const { reason, since, limit = Infinity, signal, onProgress } = options;
  const ids = options.ids && new Set<string | undefined>(options.ids);
  const result = { poisonQueue: access.poisonQueue, count: 0, skipped: 0, foreign: 0 };
  let chosen = 0;
  let failure: unknown;
  const fail = (error: unknown): undefined => void (failure ??= error);
  const tally = (kind: 'count' | 'skipped' | 'foreign'): undefined => {
    result[kind]++;
  };
  const isStopped = (): boolean => {
    if (signal?.aborted) fail(new RabbitError('ABORTED', 'It was interrupted', { cause: signal.reason }));
    return failure !== undefined;
  };
  const passes = (message: ParkedMessage): boolean =>
    chosen < limit &&
    (ids?.has(message.messageId) ?? true) &&
    (reason === undefined || message.reason === reason) &&
    (since === undefined || (message.parkedAt !== undefined && message.parkedAt >= since));

  const visit = async (message: ParkedMessage): Promise<ScanAction> => {
    if (!operation.concerns(message)) return tally('foreign');
    if (!passes(message)) return tally('skipped');
    if (!isStopped()) await operation.pace?.();
    if (isStopped()) return undefined;
    chosen++;
    const action = await operation.apply(message);
    if (!action) return tally('count');
    action.removeAfter.then(() => tally('count'), fail);
    return action;
  };
  if (!isStopped()) {
    await sweep(access, {
      window: operation.window,
      writes: operation.writes,
      visit: (message) => visit(message).catch(fail),
      progress: onProgress,
    }).catch(fail);
  }
  if (failure === undefined) return result;
  throw chosen === 0 ? failure : withTally(failure, `${result.count} ${operation.participle}`);
}

/** Says how far the work had come. An error of the caller's own stays as it is. */
export function withTally(cause: unknown, tally: string): unknown {
  return cause instanceof RabbitError
    ? new RabbitError(cause.code, `${errorText(cause)} (${tally} until then)`, { cause })
    : cause;
}
