import {
  callable,
  type Fields,
  flag,
  integer,
  listOf,
  mapOf,
  name,
  optionParser,
  type OptionParser,
  shortText,
  text,
} from '../primitives/option-parser.js';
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
   * A depth that the work queue is known to hold. The replay waits while the queue has this many ready messages.
   * By default it finds a safe depth by itself, which is slower, since AMQP does not show a policy's length limit.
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

function recordOf<T>(item: OptionParser<T>): OptionParser<Record<string, T>> {
  return (value, path, problems) => Object.fromEntries(mapOf(item)(value, path, problems) ?? []);
}

const commonFields = {
  poisonQueue: name,
  republishExchange: name,
  signal: optionParser('an AbortSignal', (value) =>
    typeof (value as AbortSignal).aborted === 'boolean' ? (value as AbortSignal) : undefined,
  ),
  onProgress: callable<never>(),
};

export const poisonFields: Fields<PoisonOptions> = {
  ...commonFields,
  ids: listOf(shortText),
  reason: name,
  since: optionParser('a valid Date', (value) =>
    value instanceof Date && !Number.isNaN(value.getTime()) ? value : undefined,
  ),
  error: optionParser('text that is not empty', (value) =>
    typeof value === 'string' && value !== '' ? value : undefined,
  ),
  headers: recordOf(text),
  cause: name,
  fingerprints: listOf(name),
  where: callable(),
  offset: integer(0),
  limit: integer(1),
};

export const replayFields: Fields<PoisonReplayOptions> = {
  ...poisonFields,
  ratePerSecond: optionParser('a number above 0', (value) =>
    typeof value === 'number' && value > 0 ? value : undefined,
  ),
  maxDepth: integer(1),
  dryRun: flag,
};

export const purgeFields: Fields<PoisonPurgeOptions> = { ...poisonFields, save: callable() };

export const pageFields: Fields<PoisonPageOptions> = {
  ...poisonFields,
  maxBodyBytes: integer(0),
  reveal: flag,
};

export const editFields: Fields<PoisonEditOptions> = {
  ...commonFields,
  fingerprint: name,
  body: optionParser('a string or a Buffer', (value) =>
    typeof value === 'string' || Buffer.isBuffer(value) ? value : undefined,
  ),
  headers: recordOf(
    optionParser('a string or null', (value) =>
      typeof value === 'string' || value === null ? value : undefined,
    ),
  ),
  maxDepth: integer(1),
  dryRun: flag,
};

export const importFields: Fields<PoisonImportOptions> = { ...commonFields, dryRun: flag };
