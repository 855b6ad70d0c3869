import { brand } from '../primitives/both-builds.js';
import { MAX_DELAY_MS } from '../primitives/clock.js';
import { RabbitError } from '../primitives/errors.js';
import { isPlainObject, tableBytes } from './field-table.js';
import type { MessageHeaders } from './message.js';

export const OUTCOME_NAMES = ['ack', 'republish', 'retry', 'requeue', 'poison', 'reject'] as const;
export type OutcomeName = (typeof OUTCOME_NAMES)[number];

export interface RetryOutcomeOptions {
  /** Default: the next of the handler's `retry.delaysMs`. */
  delayMs?: number;
  /** `false` spends no attempt. */
  counted?: boolean;
}

export interface RepublishOutcomeOptions extends RetryOutcomeOptions {
  /** Added to the copy. */
  headers?: MessageHeaders;
}

/** What only this library's own handlers can say of a retry. The message has not failed: it came too early. */
interface Deferral {
  /** `earlier-message`: one that must be handled first. `newer-instance`: one that has the code for it. */
  readonly awaits?: 'earlier-message' | 'newer-instance';
  /** The message was rolled back with its batch. It runs again at once, in a batch of at most this size. */
  readonly batchSize?: number;
  /** What failed that batch, for telemetry. */
  readonly batchError?: unknown;
}

/**
 * What should become of a message. A handler that returns anything else acks it.
 *
 * @example
 * if (!account) return Outcome.poison('the account does not exist');
 * if (account.isLocked) return Outcome.republish({ delayMs: 60_000, counted: false });
 */
export class Outcome {
  private static readonly done: Outcome = new Outcome('ack');

  private constructor(
    readonly kind: OutcomeName,
    readonly options: Readonly<RepublishOutcomeOptions & Deferral & { reason?: string }> = {},
  ) {
    const { delayMs, headers } = options;
    if (delayMs !== undefined && !(typeof delayMs === 'number' && delayMs >= 0 && delayMs <= MAX_DELAY_MS)) {
      throw new RabbitError('CONFIG', `Outcome.${kind}: delayMs must be a number from 0 to ${MAX_DELAY_MS}`);
    }
    if (headers === undefined) return;
    if (!isPlainObject(headers))
      throw new RabbitError('CONFIG', `Outcome.${kind}: headers must be an object`);
    tableBytes(headers);
  }

  /** The message is done. */
  static ack(): Outcome {
    return Outcome.done;
  }

  /**
   * Waits in the broker, then joins the back of its queue. Holds no slot and survives a restart. If a full queue
   * refuses the copy, the message is retried in place.
   */
  static republish(options?: RepublishOutcomeOptions): Outcome {
    return new Outcome('republish', known('republish', options, ['delayMs', 'counted', 'headers']));
  }

  /**
   * Keeps its place and its slot: the handler runs again on the same delivery. Only this process counts these attempts,
   * so a restart forgets them.
   */
  static retry(options?: RetryOutcomeOptions): Outcome {
    return new Outcome('retry', known('retry', options, ['delayMs', 'counted']));
  }

  /** Goes back to the head of the queue after a short pause, for any worker. Spends no attempt. */
  static requeue(): Outcome {
    return new Outcome('requeue');
  }

  /** Goes straight to the poison queue, with `reason` as its `X-Poison-Error`. */
  static poison(reason?: string): Outcome {
    return new Outcome('poison', { reason });
  }

  /**
   * Goes to the queue's own dead-letter exchange, if `queueOptions` state one or the handler says `deadLetter: true`.
   * Otherwise the message is parked. The message is parked too when the stated exchange is missing.
   */
  static reject(): Outcome {
    return new Outcome('reject');
  }

  /** @internal */
  static deferred(awaits: Deferral['awaits'], reason: string): Outcome {
    return new Outcome('republish', { awaits, reason });
  }

  /** @internal */
  static inBatchesOf(batchSize: number, batchError?: unknown): Outcome {
    return new Outcome('retry', { counted: false, delayMs: 1, batchSize, batchError });
  }
}
brand(Outcome, 'Outcome');

/** The ESM and CommonJS builds can both load in one process, so a factory is known by this mark and not by identity. */
const FACTORY_OF = Symbol.for('nestjs-warren:outcome-factory');
for (const name of OUTCOME_NAMES)
  Object.defineProperty(Reflect.get(Outcome, name), FACTORY_OF, { value: name });

export function isAck(result: unknown): boolean {
  return result === Outcome.ack() || (result instanceof Outcome && result.kind === 'ack');
}

/**
 * The message came before one that it depends on, so it spends an attempt and gives up its place, also with `orderBy`,
 * and is parked with `cause` in the end. This outcome says nothing about the handler's health.
 */
export function postponed(cause: string): Outcome {
  return Outcome.deferred('earlier-message', cause);
}

/** This instance lacks the code for the message, which waits for a newer instance as a message of a newer version does. */
export function forNewerInstance(cause: string): Outcome {
  return Outcome.deferred('newer-instance', cause);
}

function known<T extends object>(
  kind: OutcomeName,
  options: T | undefined,
  keys: readonly (keyof T & string)[],
): T | undefined {
  if (options === undefined) return undefined;
  const isKnown = (key: string): boolean => keys.includes(key as keyof T & string);
  if (typeof options === 'object' && options !== null && Object.keys(options).every(isKnown)) return options;
  throw new RabbitError('CONFIG', `Outcome.${kind} takes { ${keys.join(', ')} }`);
}

/** `return Outcome.retry` compiles, and like any other value it would ack the message. */
export function uncalledOutcome(result: unknown, who: string = 'the handler'): RabbitError | undefined {
  if (typeof result !== 'function') return undefined;
  const kind = Reflect.get(result, FACTORY_OF) as OutcomeName | undefined;
  if (kind === undefined || kind === 'ack') return undefined;
  return new RabbitError('CONFIG', `${who} returned Outcome.${kind} itself; write Outcome.${kind}()`);
}
