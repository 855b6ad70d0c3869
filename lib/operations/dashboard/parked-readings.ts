import { fingerprintOf, type ParkedMessage } from '../../poison/parked-message.js';
import {
  FURTHER_ERRORS,
  identityOf,
  type ParkedMessageView,
  PoisonTally,
  PREVIEW_BYTES,
  type Span,
  viewOf,
  withTime,
} from '../../poison/parked-views.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import { type CauseList, MAX_CHOSEN, type MessagePage, type ParkedAges } from './parked-protocol.js';
import { MAX_BODY_BYTES, PAGE_SIZE } from './protocol.js';

/** What a view keeps of the messages that a scan shows it. Its size has a bound, however many there are. */
export interface QueueReading<T> {
  readonly see: (message: ParkedMessage) => void;
  /** What to show while the scan goes on, or `undefined` if the page has that already. */
  readonly partial: () => T | undefined;
  readonly result: () => T;
}

/** Gives `value()` when `version()` has changed since the last call. */
function whenChanged<T>(version: () => number, value: () => T): () => T | undefined {
  let sent = 0;
  return () => (sent === (sent = version()) ? undefined : value());
}

export function causeReading(redactor: Redactor): QueueReading<CauseList> {
  const tally = new PoisonTally(redactor);
  const fingerprints = new Map<string, string[]>();
  let count = 0;
  const list = (isWhole: boolean): CauseList => ({
    count,
    causes: tally
      .largestFirst()
      .causes.slice(0, isWhole ? undefined : PAGE_SIZE)
      .map((cause) => ({
        ...cause,
        oldest: cause.oldest?.toISOString(),
        newest: cause.newest?.toISOString(),
        isRemainder: cause.pattern === FURTHER_ERRORS,
        fingerprints: (isWhole && fingerprints.get(cause.id)) || [],
      })),
  });
  return {
    see(message) {
      const id = tally.addToCause(message);
      if (++count > MAX_CHOSEN) return;
      if (!fingerprints.has(id)) fingerprints.set(id, []);
      fingerprints.get(id)!.push(fingerprintOf(message));
    },
    partial: whenChanged(
      () => count,
      () => list(false),
    ),
    result: () => list(true),
  };
}

export function ageReading(): Omit<QueueReading<ParkedAges>, 'partial'> {
  let span: Span | undefined;
  return {
    see: ({ parkedAt }) => void (span = withTime(span, parkedAt)),
    result: () => ({ oldest: span?.oldest?.toISOString(), newest: span?.newest?.toISOString() }),
  };
}

export function pageReading(offset: number, redactor: Redactor): QueueReading<MessagePage> {
  const messages: ParkedMessageView[] = [];
  const fingerprints: string[] = [];
  let matched = 0;
  return {
    see(message) {
      if (++matched <= MAX_CHOSEN) fingerprints.push(fingerprintOf(message));
      if (matched > offset && messages.length < PAGE_SIZE)
        messages.push(viewOf(message, PREVIEW_BYTES, redactor));
    },
    partial: whenChanged(
      () => messages.length,
      () => ({ matched, fingerprints: [], messages }),
    ),
    result: () => ({ matched, fingerprints, messages }),
  };
}

/**
 * The message with this fingerprint. One that was replayed and failed again has another, so failing that, it is the last
 * message with this identity. It is `null` if there is neither.
 */
export function messageReading(
  fingerprint: string,
  identity: string | undefined,
  redactor: Redactor,
  reveal: boolean = false,
): QueueReading<ParkedMessageView | null> {
  const view = (message: ParkedMessage): ParkedMessageView =>
    viewOf(message, MAX_BODY_BYTES, reveal ? undefined : redactor);
  let exact: ParkedMessageView | undefined;
  let later: ParkedMessage | undefined;
  return {
    see(message) {
      if (exact) return;
      if (fingerprintOf(message) === fingerprint) exact = view(message);
      else if (identity !== undefined && identityOf(message, redactor) === identity) later = message;
    },
    partial: whenChanged(
      () => (exact ? 1 : 0),
      () => exact ?? null,
    ),
    result: () => exact ?? (later ? view(later) : null),
  };
}
