import type { Observable } from 'rxjs';
import type { Connection } from '../broker/connection/connection.js';
import type { ConsumerStatus } from '../consuming/pipeline/stage.js';
import type { SubscriptionRegistry } from '../consuming/subscriptions/subscription-registry.js';
import type { ConsumerActivity } from '../consuming/subscriptions/subscription-state.js';
import type { ConnectionRole, NoticeBoard, RabbitNotice } from '../messages/notices.js';

export interface RabbitHealth {
  readonly status: 'up' | 'down';
  readonly connections: Readonly<Record<ConnectionRole, 'open' | 'blocked' | 'down'>>;
  readonly consumers: readonly ConsumerStatus[];
  /** Set when the connection has a `RabbitOutboxModule`. */
  readonly outbox?: OutboxHealth;
  /** Set when the app has `@Recurring` methods. */
  readonly recurring?: readonly RecurringJobHealth[];
  /** Why it is down. */
  readonly message?: string;
}

export interface OutboxHealth {
  /** One instance is `'leading'`, and the others are on `'standby'`. `'failing'` means that the database fails. */
  readonly relay: 'leading' | 'standby' | 'failing' | 'off';
  readonly error?: string;
  /** The owners in this schema whose messages have been due for a minute, and that no relay sends. Set if there are any. */
  readonly unattended?: readonly string[];
}

export interface RecurringJobHealth {
  readonly name: string;
  /** The next occurrence as this instance last read it, in ISO 8601. */
  readonly nextAt: string | null;
  /** Why this instance cannot schedule the job now. That does not make the connection down. */
  readonly error?: string;
}

/** The answer to a readiness or a liveness probe. */
export interface RabbitProbe {
  readonly status: 'up' | 'down';
  /** Why it is down. */
  readonly message?: string;
}

const SHUTTING_DOWN = 'the app is shutting down';

/** An entry point's part of the health. With a `message`, the connection is down, for that reason. */
export type HealthContribution = Omit<RabbitHealth, 'status' | 'connections' | 'consumers'>;

/**
 * Shows what one connection is doing.
 *
 * @example
 * monitor.notices$.subscribe((notice) => notice.type === 'poisoned' && alert(notice.queue));
 * const isReady = monitor.readiness().rabbitmq.status === 'up';
 */
export class RabbitMonitor {
  /** What happens from now on. A subscriber that throws is logged, and harms nothing. */
  readonly notices$: Observable<RabbitNotice>;
  /** @internal */
  phase: 'running' | 'disabled' | 'stopping' = 'running';

  /** @internal */
  constructor(
    board: NoticeBoard,
    private readonly connections: Readonly<Record<ConnectionRole, Connection>>,
    private readonly registry: SubscriptionRegistry,
    private readonly defaultKey: string,
    private readonly extensions: readonly { health?(): HealthContribution }[],
  ) {
    this.notices$ = board.notices$;
  }

  /**
   * The connection's health. It is down unless both AMQP connections are open and unblocked, and every consumer that
   * should run is attached and can make progress. It is down from the start of the shutdown.
   */
  status(): RabbitHealth {
    const { consuming, publishing } = this.connections;
    const consumers = this.registry.statuses();
    const down = consumers.find(({ state }) => state === 'down');
    const added = this.extensions.flatMap((extension) => extension.health?.() ?? []);
    const message =
      consuming.unavailableReason ??
      publishing.unavailableReason ??
      (this.phase === 'stopping' ? SHUTTING_DOWN : undefined) ??
      (down && `queue "${down.queue}" ${down.stalled ? 'is stalled' : 'has no consumer'}: ${down.error}`) ??
      added.find((contribution) => contribution.message)?.message;
    const connections = { consuming: stateOf(consuming), publishing: stateOf(publishing) };
    const health: RabbitHealth = { status: message ? 'down' : 'up', connections, consumers };
    return Object.assign(health, ...added, message && { message }) as RabbitHealth;
  }

  /**
   * `status()` as a Terminus result. `key` defaults to `rabbitmq`, or to `rabbitmq.<name>` for a named connection. The
   * result's type cannot know that name, so read a named connection's fields from `status()`, or pass a key.
   */
  health<Key extends string = 'rabbitmq'>(key?: Key): Record<Key, RabbitHealth> {
    return this.keyed(key, this.status());
  }

  /**
   * Whether this instance should get requests, as a Terminus result. It is down from the start of the shutdown, and
   * while the broker is away or blocked, unless an outbox keeps the messages meanwhile. Consumers do not count.
   */
  readiness<Key extends string = 'rabbitmq'>(key?: Key): Record<Key, RabbitProbe> {
    if (this.phase === 'stopping') return this.keyed(key, probeOf(SHUTTING_DOWN));
    const { consuming, publishing } = this.connections;
    const needsBroker = this.phase !== 'disabled' && this.status().outbox === undefined;
    const obstacle = needsBroker ? (consuming.unavailableReason ?? publishing.unavailableReason) : undefined;
    return this.keyed(key, probeOf(obstacle));
  }

  /**
   * Whether this process should be left running, as a Terminus result. It is down only for what nothing but a restart
   * ends: an aborted call that has not returned, and has kept the messages of its `orderBy` key waiting for a minute.
   */
  liveness<Key extends string = 'rabbitmq'>(key?: Key): Record<Key, RabbitProbe> {
    const hung = this.phase === 'stopping' ? undefined : this.registry.all.find(({ hangCause }) => hangCause);
    return this.keyed(key, probeOf(hung && `queue "${hung.queue}" is held up: ${hung.hangCause}`));
  }

  /**
   * In the order of `status().consumers`.
   * @internal
   */
  activities(): ConsumerActivity[] {
    return this.registry.all.map((subscription) => subscription.activity());
  }

  private keyed<Key extends string, T>(key: Key | undefined, value: T): Record<Key, T> {
    return { [key ?? this.defaultKey]: value } as Record<Key, T>;
  }
}

function probeOf(message: string | undefined): RabbitProbe {
  return message === undefined ? { status: 'up' } : { status: 'down', message };
}

function stateOf({ raw, blockedBy }: Connection): 'open' | 'blocked' | 'down' {
  if (!raw) return 'down';
  return blockedBy === undefined ? 'open' : 'blocked';
}
