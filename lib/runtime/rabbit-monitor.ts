import type { Observable } from 'rxjs';
import type { Connection } from '../connection/connection.js';
import type { SubscriptionRegistry } from '../consuming/subscriptions/subscription-registry.js';
import type { ConsumerStatus } from '../consuming/subscriptions/consumer-status.js';
import type { NoticeBoard } from '../notices/notice-board.js';
import type { ConnectionRole, RabbitActivity, RabbitNotice } from '../notices/notice.js';
import type { OutboxHealth } from './outbox-status.js';

export interface RabbitHealth {
  readonly status: 'up' | 'down';
  readonly connections: Readonly<Record<ConnectionRole, 'open' | 'blocked' | 'down'>>;
  readonly consumers: readonly ConsumerStatus[];
  /** Set when the connection has a `RabbitOutboxModule`. */
  readonly outbox?: OutboxHealth;
  /** Why it is down. */
  readonly message?: string;
}

/** An entry point's part of the health. With a `message`, the connection is down, for that reason. */
export type HealthContribution = Omit<RabbitHealth, 'status' | 'connections' | 'consumers'>;

/**
 * Shows what one connection is doing.
 *
 * @example
 * monitor.activity$.subscribe((activity) => activity.type === 'poisoned' && alert(activity.queue));
 * const isReady = monitor.status().status === 'up';
 */
export class RabbitMonitor {
  /** What happens from now on. A subscriber that throws is logged, and harms nothing. */
  readonly notices$: Observable<RabbitNotice>;
  /** Every notice, and the newer kinds of activity too. Later releases may add kinds. */
  readonly activity$: Observable<RabbitActivity>;

  /** @internal */
  constructor(
    board: NoticeBoard,
    private readonly connections: Readonly<Record<ConnectionRole, Connection>>,
    private readonly registry: SubscriptionRegistry,
    private readonly defaultKey: string,
    private readonly extensions: readonly { health?(): HealthContribution }[],
  ) {
    this.notices$ = board.notices$;
    this.activity$ = board.activity$;
  }

  /**
   * The connection's health. It is down unless both AMQP connections are open and unblocked, and every consumer that
   * should run is attached and can make progress.
   */
  status(): RabbitHealth {
    const { consuming, publishing } = this.connections;
    const consumers = this.registry.statuses();
    const down = consumers.find(({ state }) => state === 'down');
    const added = this.extensions.flatMap((extension) => extension.health?.() ?? []);
    const message =
      consuming.unavailableReason ??
      publishing.unavailableReason ??
      (down && `queue "${down.queue}" ${down.stalled ? 'is stalled' : 'has no consumer'}: ${down.error}`) ??
      added.find((contribution) => contribution.message)?.message;
    const connections = { consuming: stateOf(consuming), publishing: stateOf(publishing) };
    const health: RabbitHealth = { status: message ? 'down' : 'up', connections, consumers };
    return Object.assign(health, ...added, message && { message }) as RabbitHealth;
  }

  /** `status()` as a Terminus result. `key` defaults to `rabbitmq`, or `rabbitmq.<name>` for a named connection. */
  health(): { rabbitmq: RabbitHealth } & Record<string, RabbitHealth>;
  health<Key extends string>(key: Key): Record<Key, RabbitHealth>;
  health(key?: string): Record<string, RabbitHealth> {
    const health = this.status();
    const result = { [key ?? this.defaultKey]: health };
    if (key !== undefined || 'rabbitmq' in result) return result;
    // The type promises `rabbitmq` on a named connection too. It is not enumerable, so Terminus reports one key.
    return Object.defineProperty(result, 'rabbitmq', { value: health });
  }
}

function stateOf({ raw, blockedBy }: Connection): 'open' | 'blocked' | 'down' {
  if (!raw) return 'down';
  return blockedBy === undefined ? 'open' : 'blocked';
}
