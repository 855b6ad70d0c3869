import type { ParkedMessage } from './parked-message.js';

/** Where a work queue's poison is. For a queue that this app consumes, both default to its handler's options. */
export interface PoisonLocation {
  /** Default `<queue>.poison`. */
  poisonQueue?: string;
  /** For an account that may not use the default exchange. */
  republishExchange?: string;
}

export interface PoisonProgress {
  readonly read: number;
  /** What the poison queue held at the start. */
  readonly total: number;
}

/** Which messages an operation is about. A message must pass every filter that is given. */
export interface PoisonOptions extends PoisonLocation {
  ids?: readonly string[];
  reason?: string;
  /** Parked at this time or later. */
  since?: Date;
  /** Text that the error, its class or one of its causes contains, in any letter case. */
  error?: string;
  /**
   * Text in the body, an id, a header or the error, in any letter case. A number matches only as a whole. Masked
   * values and encrypted bodies never match.
   */
  text?: string;
  /** Headers that have these values, compared as text. */
  headers?: Readonly<Record<string, string>>;
  /** The `id` of a cause that `summarize` gave. */
  cause?: string;
  /** The fingerprints of messages that `page` gave. */
  fingerprints?: readonly string[];
  /** Your own filter. It is called once for each message that passes the others. */
  where?: (message: ParkedMessage) => boolean;
  /** Passes over the first so many that pass. */
  offset?: number;
  /** The first so many that pass. */
  limit?: number;
  /** Takes no more messages, puts the rest back in order, and fails with `ABORTED`. */
  signal?: AbortSignal;
  onProgress?: (progress: PoisonProgress) => void;
}

export interface PoisonReplayOptions extends PoisonOptions {
  /** Default: as fast as the broker confirms. */
  ratePerSecond?: number;
  /**
   * A depth that the work queue is known to hold. The replay waits while the queue has this many ready messages. By
   * default it finds a safe depth by itself, which is slower, since AMQP does not show a policy's length limit. It
   * then stays below the greatest depth that it has seen, which can mean one message at a time. If the queue has no
   * consumer, it keeps copies of the oldest messages and parks any that the queue drops, so a crash between the drop
   * and the parking loses one message, or up to a 32nd of the queue. Taking the copies can change the order, so an app
   * with an `orderBy` handler for the queue waits five seconds for a consumer instead, and then fails the replay.
   */
  maxDepth?: number;
  /** Counts what would be replayed, and replays nothing. */
  dryRun?: boolean;
}

export interface PoisonPurgeOptions extends PoisonOptions {
  /**
   * Gets each message as a line of an export, in order. The message is deleted only when the result has
   * resolved. Up to 500 results may be pending at once, so that one flush to disk can serve many.
   */
  save?: (line: string) => unknown;
}

export interface PoisonPageOptions extends PoisonOptions {
  /** How much of each body to give. Default 4096. */
  maxBodyBytes?: number;
  /** Leaves secrets unmasked. Default `false`. */
  reveal?: boolean;
}

export interface PoisonEditOptions
  extends PoisonLocation, Pick<PoisonReplayOptions, 'maxDepth' | 'signal' | 'onProgress'> {
  /** The fingerprint of a message that `page` gave. */
  fingerprint: string;
  /** The new body, not compressed. Default: the old one. */
  body?: string | Buffer;
  /** Headers to set. `null` removes one. */
  headers?: Readonly<Record<string, string | null>>;
  /** Checks the edit, and changes nothing. */
  dryRun?: boolean;
}

export interface PoisonImportOptions extends PoisonLocation {
  /** Checks and counts the lines, and imports nothing. */
  dryRun?: boolean;
  signal?: AbortSignal;
  onProgress?: (progress: Pick<PoisonProgress, 'read'>) => void;
}

export interface PoisonResult {
  readonly poisonQueue: string;
  /** The messages that the operation was about. */
  readonly count: number;
  /** The messages that the filters passed over. */
  readonly skipped: number;
  /** The messages left alone because they failed in another queue, or cannot be told to have failed in this one. */
  readonly foreign: number;
}
