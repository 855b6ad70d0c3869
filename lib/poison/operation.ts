import { isPlainObject } from '../messages/field-table.js';
import { onAbort } from '../primitives/async.js';
import { errorText, ignore, RabbitError } from '../primitives/errors.js';
import { BUILT_IN_REDACTOR, type Redactor } from '../primitives/logging/redactor.js';
import { printable } from '../primitives/logging/text.js';
import { toLine } from './export-line.js';
import { causeOf, errorChain, failureDetails, fingerprintOf, type ParkedMessage } from './parked-message.js';
import type { PoisonOptions, PoisonPurgeOptions, PoisonResult } from './poison-options.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';
import { type ScanAction, type ScanNeeds, scanQueue } from './scan-queue.js';
import { searchMessage } from './search-message.js';
import { SearchText } from './search-text.js';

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

export const QUICK_LOOK = { participle: 'read', isSlow: false, publishes: false, removes: false };

/** In a poison queue that may be shared, a look also covers the messages that name no queue. */
export function lookAt(access: PoisonQueueAccess, see: (message: ParkedMessage) => unknown): Operation {
  const concerns = ({ queue = access.queue }: ParkedMessage): boolean =>
    !access.mayBeShared || queue === access.queue;
  return { ...QUICK_LOOK, concerns, apply: (message) => void see(message) };
}

/**
 * Shows every message of a poison queue, shared or not, and says whether a look at this work queue would cover it. A
 * search and the overview read queues that nobody has named, so they must not add to their messages' delivery counts.
 */
export function surveyOf(
  access: PoisonQueueAccess,
  see: (message: ParkedMessage, isCovered: boolean) => void,
): Operation {
  const look = lookAt(access, ignore);
  const apply = (message: ParkedMessage): void => see(message, look.concerns(message));
  return { ...QUICK_LOOK, leavesNoCount: true, concerns: () => true, apply };
}

export function exportTo(access: PoisonQueueAccess, write: (line: string) => unknown): Operation {
  const apply = async (message: ParkedMessage): Promise<void> => {
    await write(toLine(message));
  };
  return { ...lookAt(access, ignore), participle: 'exported', isSlow: true, apply };
}

export function purgeFrom(access: PoisonQueueAccess, { save }: PoisonPurgeOptions): Operation {
  return {
    participle: 'purged',
    isSlow: save !== undefined,
    publishes: false,
    removes: true,
    concerns: (message) => !access.mayBeShared || message.queue === access.queue,
    apply: (message) => ({ removeAfter: Promise.resolve(save?.(toLine(message))).then(ignore) }),
  };
}

/** Runs the operations on one poison queue one after another, since two readers would each see a part of it. */
export class ScanSchedule {
  /** By poison queue: resolves when the last operation in line has ended. */
  private readonly lines = new Map<string, Promise<unknown>>();
  private readonly parked = new Map<string, number>();

  /** While an operation runs, how many messages it knows to be parked. The broker's count omits held ones. */
  stillParked(poisonQueue: string): number | undefined {
    return this.parked.get(poisonQueue);
  }

  run(access: PoisonQueueAccess, options: PoisonOptions, operation: Operation): Promise<PoisonResult> {
    const { poisonQueue } = access;
    const ahead = this.lines.get(poisonQueue) ?? Promise.resolve();
    const result = turnOrAbort(ahead, options.signal).then(() =>
      applyToChosen(access, options, operation, (count) => this.parked.set(poisonQueue, count)).finally(() =>
        this.parked.delete(poisonQueue),
      ),
    );
    const ended = Promise.all([ahead, result.then(ignore, ignore)]).then(() => {
      if (this.lines.get(poisonQueue) === ended) this.lines.delete(poisonQueue);
    });
    this.lines.set(poisonQueue, ended);
    return result;
  }
}

function turnOrAbort(ahead: Promise<unknown>, signal: AbortSignal | undefined): Promise<unknown> {
  if (!signal) return ahead;
  if (signal.aborted) return Promise.reject(interrupted(signal));
  return new Promise((resolve, reject) => {
    const unwatch = onAbort(signal, () => reject(interrupted(signal)));
    void ahead.then(resolve).finally(unwatch);
  });
}

/** Applies an operation to the messages that the options choose. After a failure, it only puts the rest back. */
async function applyToChosen(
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
    if (failure !== undefined) return undefined;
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

/** What `poison list` puts in place of ids, secrets and control characters. */
const STAND_IN = /<id>|\[masked\]|\\/;

/** Whether a message passes every filter of the options. The filters that hash the message come last. */
export function messageFilter(
  options: PoisonOptions,
  redactor: Redactor = BUILT_IN_REDACTOR,
): (message: ParkedMessage) => boolean {
  const { reason, since, cause, where } = options;
  const ids = options.ids && new Set<string | undefined>(options.ids);
  const fingerprints = options.fingerprints && new Set(options.fingerprints);
  const words = options.error?.toLowerCase();
  const headers = Object.entries(options.headers ?? {});
  const text = options.text === undefined ? undefined : new SearchText(options.text, redactor);
  return (message) =>
    (ids?.has(message.messageId) ?? true) &&
    (reason === undefined || message.reason === reason) &&
    (since === undefined || (message.parkedAt !== undefined && message.parkedAt >= since)) &&
    (words === undefined || errorHas(message, words, redactor)) &&
    headers.every(([name, value]) => headerIs(message, name, value)) &&
    (text === undefined || searchMessage(message, text).match !== undefined) &&
    (cause === undefined || causeOf(message).id === cause) &&
    (fingerprints?.has(fingerprintOf(message)) ?? true) &&
    (where?.(message) ?? true);
}

/** Also matches the error as `poison list` prints it, so that a row can be pasted as the filter. */
function errorHas(message: ParkedMessage, words: string, redactor: Redactor): boolean {
  const { errorClass = '' } = failureDetails(message);
  const chain = errorChain(message) ?? '';
  const hasWords = (text: string): boolean => text.toLowerCase().includes(words);
  if (hasWords(`${errorClass}: ${chain}`)) return true;
  if (!STAND_IN.test(words)) return false;
  const rows = [
    errorChain(message, (error) => redactor.text(error)) ?? '',
    causeOf(message, redactor).pattern ?? '',
  ];
  return rows.some((row) => hasWords(row) || hasWords(printable(row)));
}

/** Compares as text, since other clients send the same value as a number, a typed number or bytes. */
function headerIs({ properties: { headers = {} } }: ParkedMessage, name: string, wanted: string): boolean {
  if (!Object.hasOwn(headers, name)) return false;
  const stored = headers[name];
  const value = isPlainObject(stored) && '!' in stored ? stored.value : stored;
  return !isPlainObject(value) && String(value) === wanted;
}

/**
 * A `where` filter that lets every message pass, and notes which ones did. An operation that a person has confirmed
 * gets the fingerprints back through `onlyThese`, since a filter would also choose messages that were parked since.
 */
export function noting(fingerprints: string[]): (message: ParkedMessage) => boolean {
  return (message) => fingerprints.push(fingerprintOf(message)) > 0;
}

/** A `where` filter for one operation. It lets one message pass for each entry, so an unseen duplicate stays too. */
export function onlyThese(
  fingerprints: Iterable<string>,
  nameOf: typeof fingerprintOf = fingerprintOf,
): (message: ParkedMessage) => boolean {
  const left = new Map<string, number>();
  for (const fingerprint of fingerprints) left.set(fingerprint, (left.get(fingerprint) ?? 0) + 1);
  return (message) => {
    const fingerprint = nameOf(message);
    const count = left.get(fingerprint) ?? 0;
    if (count > 0) left.set(fingerprint, count - 1);
    return count > 0;
  };
}
