import type { MessageProperties } from '../messages/message.js';

/** The parked messages whose errors differ only in ids, numbers and the like. */
export interface PoisonCause {
  /** Give it as the `cause` filter to choose these messages. It is the same in every process. */
  readonly id: string;
  readonly reason: string;
  /** The error with its varying parts replaced, as in `order <id> not found`. */
  readonly pattern: string | undefined;
  /** The first of the errors, with only its secrets masked. */
  readonly example: string | undefined;
  readonly count: number;
  readonly oldest: Date | undefined;
  readonly newest: Date | undefined;
}

/** A parked message made ready for a person to read. It is plain JSON, and its size is bounded. */
export interface ParkedMessageView {
  /** Names this message in the `fingerprints` filter and to `edit`, even if its id is missing or shared. */
  readonly fingerprint: string;
  /** The id of its `PoisonCause`. */
  readonly cause: string;
  readonly messageId: string | undefined;
  readonly queue: string | undefined;
  readonly exchange: string | undefined;
  readonly routingKey: string | undefined;
  readonly reason: string;
  readonly error: string | undefined;
  readonly errorClass: string | undefined;
  /** The error's chain of causes, outermost first. */
  readonly errorCauses: readonly string[];
  readonly stack: string | undefined;
  readonly handler: string | undefined;
  /** An ISO 8601 time. */
  readonly parkedAt: string | undefined;
  /** Its headers leave out those that the fields above show. */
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
