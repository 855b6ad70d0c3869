import type { AppEntry } from '../rig/journal.js';
import type { Fate, Kind } from './workload.js';

/** What the producer or a worker saw. */
export type Entry =
  | AppEntry
  | { is: 'sent'; n: number; at: number; kind: Kind; fate: Fate; timeoutMs: number }
  | { is: 'resolved'; n: number; at: number; answer?: unknown }
  | { is: 'failed'; n: number; at: number; code: string; maybeDelivered?: boolean }
  /** The handler for `kind` began. `isCopy` says that the library has put the message at the back of a queue. */
  | { is: 'began'; n: number; at: number; kind: Kind; intact: boolean; isCopy?: boolean }
  /** A handler did its work. This is written before the handler returns. */
  | { is: 'handled'; n: number }
  /** The library reported that it has parked the message. */
  | { is: 'parked'; n: number; at: number }
  /** The handler of a stream still runs, long after its caller has left. */
  | { is: 'outlived'; n: number }
  | { is: 'called-in-outage' }
  | { is: 'health'; at: number; isUp: boolean }
  /** An export of the poison queue of `kind`, begun at `at`, ended without an error and held these messages. */
  | { is: 'exported'; at: number; kind: Kind; numbers: number[] }
  | { is: 'replayed'; at: number; count: number }
  /** The operator has done what was asked, or has given up after `error`. */
  | { is: 'operated'; error?: string };

/** What the run tells the producer. */
export type Command =
  | { to: 'flow'; perSecond: number }
  | { to: 'burst'; count: number; kind?: Kind; fate?: Fate }
  /** Ends the flow, and sends at full speed until this many publishes are confirmed in all. */
  | { to: 'reach'; confirmed: number }
  | { to: 'operate'; action: 'export' | 'replay' };

/** A message that was taken from the broker. `n` is -1 when its body has no number. */
export interface Found {
  readonly n: number;
  readonly intact: boolean;
  /** A poison queue, the operator's dead-letter queue, or any other queue. */
  readonly place: 'parked' | 'dead-lettered' | 'queued';
  readonly poisonReason?: string;
}
