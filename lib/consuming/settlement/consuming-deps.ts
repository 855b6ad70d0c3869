import type { Connection } from '../../broker/connection/connection.js';
import type { Topology } from '../../broker/topology/topology.js';
import type { BodyCodecs } from '../../messages/codecs/body-codecs.js';
import type { Correlation } from '../../messages/ids.js';
import type { Instrumentations } from '../../messages/instrumentation.js';
import type { MiddlewareChain } from '../../messages/middleware-chain.js';
import type { Notify } from '../../messages/notices.js';
import type { Clock } from '../../primitives/clock.js';
import type { Deadlines } from '../../primitives/deadlines.js';
import type { Log } from '../../primitives/logging/log.js';
import type { PublishReadiness } from '../../publishing/sending/publish-readiness.js';
import type { Sender } from '../../publishing/sending/sender.js';
import type { EventLoopWatch } from '../channel/event-loop-watch.js';

/** What the consumers of one named connection share. */
export interface ConsumingDeps {
  /** Sends copies. They are always confirmed, and do not count against the publisher's buffer limit. */
  readonly copies: Sender;
  readonly connection: Connection;
  readonly topology: Topology;
  readonly clock: Clock;
  readonly notify: Notify;
  readonly log: Log;
  readonly readiness: PublishReadiness;
  readonly codecs: BodyCodecs;
  readonly correlation: Correlation;
  readonly middleware: MiddlewareChain;
  readonly eventLoop: EventLoopWatch;
  readonly deadlines: Deadlines;
  readonly instrumentations: Instrumentations;
  readonly redactPayload: boolean;
  readonly publishTimeoutMs: number;
  readonly connectTimeoutMs: number;
  readonly shutdownTimeoutMs: number;
}
