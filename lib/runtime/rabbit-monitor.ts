import type { Observable } from 'rxjs';
import type { Connection } from '../connection/connection.js';
import type { SubscriptionRegistry } from '../consuming/subscriptions/subscription-registry.js';
import type { ConsumerStatus } from '../consuming/subscriptions/subscription.js';
import type { ConnectionRole, RabbitNotice } from '../notices/notice.js';

export interface RabbitHealth {
  readonly status: 'up' | 'down';
  readonly connections: Readonly<Record<ConnectionRole, 'open' | 'blocked' | 'down'>>;
  readonly consumers: readonly ConsumerStatus[];
  /** Why it is down. */
  readonly message?: string;
}

/** Shows what one connection is doing. */
export class RabbitMonitor {
  /** @internal */
  constructor(
    /** What happens from now on. A subscriber that throws is logged, and harms nothing. */
    readonly notices$: Observable<RabbitNotice>,
    private readonly connections: Readonly<Record<ConnectionRole, Connection>>,
    private readonly registry: SubscriptionRegistry,
    private readonly defaultKey: string,
  ) {}

  /**
   * A Terminus result. It is down unless both connections are open and unblocked, and every consumer that
   * should run is attached. `key` defaults to `rabbitmq`, or `rabbitmq.<name>` for a named connection.
   */
  health(): { rabbitmq: RabbitHealth } & Record<string, RabbitHealth>;
  health<Key extends string>(key: Key): Record<Key, RabbitHealth>;
  health(key: string = this.defaultKey): Record<string, RabbitHealth> {
    const { consuming, publishing } = this.connections;
    const consumers = this.registry.statuses();
    const detached = consumers.find(({ state }) => state === 'down');
    const message =
      consuming.unavailableReason ??
      publishing.unavailableReason ??
      (detached && `queue "${detached.queue}" has no consumer: ${detached.error}`);
    const connections = { consuming: stateOf(consuming), publishing: stateOf(publishing) };
    return {
      [key]: { status: message ? 'down' : 'up', connections, consumers, ...(message && { message }) },
    };
  }
}

function stateOf({ raw, blockedBy }: Connection): 'open' | 'blocked' | 'down' {
  if (!raw) return 'down';
  return blockedBy === undefined ? 'open' : 'blocked';
}
