import type { BodyCodecs } from '../../messages/codecs/body-codecs.js';
import type { Correlation } from '../../messages/ids.js';
import type { Instrumentations } from '../../messages/instrumentation.js';
import type { MiddlewareChain } from '../../messages/middleware-chain.js';
import type { Deadlines } from '../../primitives/deadlines.js';
import type { SettlementDeps } from '../settlement/settlement-deps.js';
import type { EventLoopWatch } from './event-loop-watch.js';

/** What the consumers of one named connection share. */
export interface ConsumingDeps extends SettlementDeps {
  readonly codecs: BodyCodecs;
  readonly correlation: Correlation;
  readonly middleware: MiddlewareChain;
  readonly eventLoop: EventLoopWatch;
  readonly deadlines: Deadlines;
  readonly instrumentations: Instrumentations;
  readonly connectTimeoutMs: number;
  readonly shutdownTimeoutMs: number;
}
