import {
  callable,
  type Fields,
  flag,
  integer,
  listOf,
  name,
  optionParser,
  shortText,
} from '../options/option-parser.js';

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
  /** The first so many that pass. */
  limit?: number;
  /** Takes no more messages, puts the rest back in order, and fails with `ABORTED`. */
  signal?: AbortSignal;
  onProgress?: (progress: PoisonProgress) => void;
}

export interface PoisonReplayOptions extends PoisonOptions {
  /** Default: as fast as the broker confirms. */
  ratePerSecond?: number;
  /** Counts what would be replayed, and replays nothing. */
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
  /** Those that the filters passed over. */
  readonly skipped: number;
  /** Those left alone because they failed in another queue, or cannot be told to have failed in this one. */
  readonly foreign: number;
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
  limit: integer(1),
};

export const replayFields: Fields<PoisonReplayOptions> = {
  ...poisonFields,
  ratePerSecond: optionParser('a number above 0', (value) =>
    typeof value === 'number' && value > 0 ? value : undefined,
  ),
  dryRun: flag,
};

export const importFields: Fields<PoisonImportOptions> = { ...commonFields, dryRun: flag };
