import type { Scale } from '../../messages/codecs/body-weight.js';
import type { MessageContext } from '../../messages/message.js';
import type { Delivery } from '../channel/delivery.js';
import type { Handler } from '../handlers/handler.js';
import type { Settlement, SettlementHost } from '../settlement/settlement.js';
import type { ConsumingDeps } from './consuming-deps.js';
import type { KeyedLimiter, Schedulable } from './keyed-limiter.js';
import type { OutagePolicy } from './outage-policy.js';
import type { Refusal } from './payload-loader.js';
import type { Throttle } from './throttle.js';

/** What the steps of a queue's pipeline share, and may ask of it. */
export interface PipelineHost extends SettlementHost {
  readonly deps: ConsumingDeps;
  readonly settlement: Settlement;
  readonly limiter: KeyedLimiter<Schedulable>;
  readonly throttle: Throttle | undefined;
  readonly outages: OutagePolicy | undefined;
  contextOf(delivery: Delivery): MessageContext;
  schedule(delivery: Delivery, handler: Handler, key: string | undefined, weight?: number): void;
  /** Gives each delivery its payload, settles it, or leaves it for a turn. Returns a promise if that takes time, which never rejects. */
  load(deliveries: readonly Delivery[], handler: Handler, scale: Scale): Promise<unknown> | undefined;
  /** Resolves with `true` when the delivery should be read again. */
  refuse(delivery: Delivery, refusal: Refusal): Promise<boolean>;
}
