import type { PoisonOptions } from '../../poison/poison-options.js';
import type { QueueSourceFlags } from './queue-source.js';

/** The options of all the `warren poison` commands. Each command takes some of them. */
export interface PoisonFlags
  extends
    QueueSourceFlags,
    Pick<
      PoisonOptions,
      'poisonQueue' | 'republishExchange' | 'reason' | 'error' | 'cause' | 'since' | 'offset' | 'limit'
    > {
  all?: boolean;
  json?: boolean;
  id?: string[];
  fingerprint?: string[];
  from?: string;
  header?: Record<string, string>;
  reveal?: boolean;
  rate?: number;
  maxDepth?: number;
  dryRun?: boolean;
  output?: string;
  yes?: boolean;
  body?: string;
  setHeader?: Record<string, string>;
  removeHeader?: string[];
}

export function filtersOf(flags: PoisonFlags): PoisonOptions {
  const { reason, error, cause, since, offset, limit } = flags;
  return {
    reason,
    error,
    cause,
    since,
    offset,
    limit,
    headers: flags.header,
    fingerprints: flags.fingerprint,
  };
}
