import type { BodyCodecs } from '../../codecs/body-codecs.js';
import type { Connection } from '../../connection/connection.js';
import type { Clock } from '../../async/clock.js';
import type { Correlation } from '../../message/correlation.js';
import type { Deadlines } from '../../async/deadlines.js';
import type { Log } from '../../logging/log.js';
import type { Instrumentations } from '../../message/instrumentation.js';
import type { Notify } from '../../notices/notice.js';
import type { Sender } from '../../publishing/sending/sender.js';
import type { Topology } from '../../topology/topology.js';
import type { CrashLoopDetector } from './crash-loop-detector.js';

/** What the consumers of one named connection share. */
export interface ConsumingDeps {
  readonly connection: Connection;
  readonly topology: Topology;
  /** Always confirmed, and outside the publisher's cap. */
  readonly copies: Sender;
  readonly codecs: BodyCodecs;
  readonly correlation: Correlation;
  readonly crashLoops: CrashLoopDetector;
  readonly deadlines: Deadlines;
  readonly clock: Clock;
  readonly instrumentations: Instrumentations;
  readonly notify: Notify;
  readonly log: Log;
  readonly redactPayload: boolean;
  readonly publishTimeoutMs: number;
  readonly connectTimeoutMs: number;
  readonly shutdownTimeoutMs: number;
}
