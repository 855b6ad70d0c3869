import { isDeepStrictEqual } from 'node:util';
import type { MessageProperties } from '../messages/message.js';
import { BUILT_IN_REDACTOR, type Redactor } from '../primitives/logging/redactor.js';
import { cutToBytes } from '../primitives/logging/text.js';
import { exportedProperties } from './export-line.js';
import { plainBody, textOf, whyNotEditable } from './parked-body.js';
import {
  causeId,
  causeOf,
  digest,
  errorChain,
  failureDetails,
  type FailureDetails,
  fingerprintOf,
  type ParkedMessage,
} from './parked-message.js';

/** The messages that have one reason and one error. */
export interface PoisonGroup {
  readonly reason: string;
  readonly error: string | undefined;
  readonly count: number;
  readonly oldest: Date | undefined;
  readonly newest: Date | undefined;
}

/** The parked messages whose errors differ only in ids, numbers and the like. */
export interface PoisonCause extends Omit<PoisonGroup, 'error'> {
  /** The value of the `cause` filter that chooses these messages. It is the same in every process. */
  readonly id: string;
  /** The error with its varying parts replaced, as in `order <id> not found`. */
  readonly pattern: string | undefined;
  /** The first of the errors, with only its secrets masked. */
  readonly example: string | undefined;
}

/** A parked message made ready for a person to read. It is plain JSON, and its size is bounded. */
export interface ParkedMessageView extends Omit<ParkedMessage, 'parkedAt' | 'body'>, FailureDetails {
  /** Names this message in the `fingerprints` filter and to `edit`, even if its id is missing or shared. */
  readonly fingerprint: string;
  /** Unlike the fingerprint, it stays when the message is replayed and parked again. Messages with one id share it. */
  readonly identity: string;
  /** The id of its `PoisonCause`. */
  readonly cause: string;
  /** An ISO 8601 time. */
  readonly parkedAt: string | undefined;
  /** The headers leave out those that the fields above show. */
  readonly properties: MessageProperties;
  /** Decompressed, decoded by its charset, and cut to `maxBodyBytes`. */
  readonly body: string;
  readonly encoding: 'utf8' | 'base64';
  /** The size of the body as it is stored. */
  readonly bodyBytes: number;
  readonly isTruncated: boolean;
  /** Whether a secret was hidden in the headers, the error or the body. */
  readonly isMasked: boolean;
  /** Why `edit` would refuse it, if it would. */
  readonly notEditable: string | undefined;
}

/** Errors that quote an id are all different, so beyond this many rows the further ones are counted together. */
const MAX_ROWS = 1000;
export const FURTHER_ERRORS = '(further errors)';

/** Counts parked messages by their masked error, and by its pattern. */
export class PoisonTally {
  private readonly groups = new Map<string, PoisonGroup>();
  private readonly causes = new Map<string, PoisonCause>();

  constructor(private readonly redactor: Redactor) {}

  add(message: ParkedMessage): void {
    this.addToGroup(message);
    this.addToCause(message);
  }

  largestFirst(): { groups: PoisonGroup[]; causes: PoisonCause[] } {
    const byCount = (a: Span, b: Span): number => b.count - a.count;
    return {
      groups: [...this.groups.values()].sort(byCount),
      causes: [...this.causes.values()].sort(byCount),
    };
  }

  addToGroup({ reason, error: whole, parkedAt }: ParkedMessage): void {
    const stated = whole && this.redactor.text(whole);
    const keyOf = (error: string | undefined): string => JSON.stringify([reason, error]);
    const error = this.groups.size < MAX_ROWS || this.groups.has(keyOf(stated)) ? stated : FURTHER_ERRORS;
    this.groups.set(keyOf(error), { reason, error, ...withTime(this.groups.get(keyOf(error)), parkedAt) });
  }

  /** Gives the id of the row that counts the message. */
  addToCause(message: ParkedMessage): string {
    const { reason, parkedAt } = message;
    const own = causeOf(message);
    const hasRoom = this.causes.size < MAX_ROWS || this.causes.has(own.id);
    // Another client may put anything in the reason too, so the overflow has one row for all reasons.
    const row = hasRoom
      ? { ...own, reason }
      : { id: causeId('', FURTHER_ERRORS), pattern: FURTHER_ERRORS, reason: 'unknown' };
    const known = this.causes.get(row.id);
    const example = known ? known.example : errorChain(message, (error) => this.redactor.text(error));
    const pattern = known?.pattern ?? (hasRoom ? causeOf(message, this.redactor).pattern : row.pattern);
    this.causes.set(row.id, { ...row, pattern, example, ...withTime(known, parkedAt) });
    return row.id;
  }
}

export type Span = Pick<PoisonGroup, 'count' | 'oldest' | 'newest'>;

/** The count and the times of a row, with one more message. */
export function withTime(span: Span | undefined, parkedAt: Date | undefined): Span {
  const { count = 0, oldest = parkedAt, newest = parkedAt } = span ?? {};
  return {
    count: count + 1,
    oldest: parkedAt && oldest && parkedAt < oldest ? parkedAt : oldest,
    newest: parkedAt && newest && parkedAt > newest ? parkedAt : newest,
  };
}

const SHOWN_AS_FIELDS = /^X-(Poison-.*|Discarded-Time|Original-(Queue|Exchange|Routing-Key))$/;

/** How much of a body a list of messages carries. */
export const PREVIEW_BYTES = 4096;

/** A binary body is masked with this much of what follows its cut, so that a secret there is recognised. */
const LOOK_AHEAD_BYTES = 64;

/**
 * Without a `redactor`, the view shows the secrets. A view holds no part of the message's buffer, so a page of views is
 * small whatever the bodies are.
 */
export function viewOf(message: ParkedMessage, maxBodyBytes: number, redactor?: Redactor): ParkedMessageView {
  const { queue, exchange, routingKey, reason, error, parkedAt } = message;
  const { messageId, headers = {}, ...properties } = message.properties;
  const others = Object.entries(headers).filter(([name]) => !SHOWN_AS_FIELDS.test(name));
  const facts = { routingKey, error, ...failureDetails(message), properties };
  const table = Object.fromEntries(others);
  const shown = redactor?.texts(facts) ?? facts;
  const shownTable = redactor?.data(table) ?? table;
  const { isMasked, ...body } = bodyView(message, maxBodyBytes, redactor);
  return {
    fingerprint: fingerprintOf(message),
    identity: identityOf(message, redactor),
    cause: causeOf(message).id,
    messageId,
    queue,
    exchange,
    reason,
    ...shown,
    properties: exportedProperties({ ...shown.properties, messageId, headers: shownTable }),
    parkedAt: parkedAt?.toISOString(),
    ...body,
    bodyBytes: message.body.length,
    isMasked: isMasked || !isDeepStrictEqual([shown, shownTable], [facts, table]),
    notEditable: whyNotEditable(message),
  };
}

/** How much of a body tells apart the messages that have no id. */
const IDENTITY_BYTES = 65_536;

/**
 * What a message keeps when it is replayed and parked again: its id, or its body if it has no id. The body is masked
 * first, since the hash of a short secret gives it away to anyone who tries each value.
 */
export function identityOf(message: ParkedMessage, redactor: Redactor = BUILT_IN_REDACTOR): string {
  const { messageId, body } = message;
  if (messageId) return digest(messageId).slice(0, 16);
  return digest(`${body.length} `, bodyView(message, IDENTITY_BYTES, redactor).body).slice(0, 16);
}

function bodyView(
  message: ParkedMessage,
  maxBytes: number,
  redactor: Redactor | undefined,
): Pick<ParkedMessageView, 'body' | 'encoding' | 'isTruncated' | 'isMasked'> {
  const bytes = plainBody(message);
  const text = textOf(bytes, message.properties);
  if (text === undefined) {
    const start = bytes.subarray(0, maxBytes + LOOK_AHEAD_BYTES);
    const shown = redactor?.bytes(start) ?? start;
    const lookedAhead = Math.max(start.length - maxBytes, 0);
    const body = shown.toString('base64', 0, Math.max(shown.length - lookedAhead, 0));
    return { body, encoding: 'base64', isTruncated: bytes.length > maxBytes, isMasked: !shown.equals(start) };
  }
  const isTruncated = Buffer.byteLength(text) > maxBytes;
  const start = cutToBytes(text, maxBytes);
  const shown = (isTruncated ? redactor?.excerpt(text, maxBytes) : redactor?.text(text)) ?? start;
  // A slice of a string keeps the whole of it in memory, and a copy does not.
  return { body: Buffer.from(shown).toString(), encoding: 'utf8', isTruncated, isMasked: shown !== start };
}
