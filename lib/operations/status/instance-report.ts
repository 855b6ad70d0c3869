import type { ConsumerStatus } from '../../consuming/pipeline/stage.js';
import type { ConsumerActivity } from '../../consuming/subscriptions/subscription-state.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { patienceOf } from './app-queues.js';

export interface ConsumerReport extends ConsumerStatus, Pick<ConsumerActivity, 'started' | 'held'> {
  /** When it stopped consuming, in ISO 8601. */
  readonly stoppedAt: string | undefined;
  /** Since when its handlers have been running while no message was settled, in ISO 8601. */
  readonly busySince: string;
  readonly patienceMs: number;
  readonly keepsOrder: boolean;
}

/** A part that an instance cannot use. `counts` is whatever gives the queues' counts, while the broker is connected. */
export interface Outage {
  readonly kind: 'broker' | 'alarm' | 'counts' | 'database';
  readonly reason: string;
  /** An ISO 8601 time. */
  readonly since?: string;
}

/** What only one process knows about one of its connections. */
export interface InstanceReport {
  readonly consumers: readonly ConsumerReport[];
  readonly outages: readonly Outage[];
}

const iso = (at: number | undefined): string | undefined =>
  at === undefined ? undefined : new Date(at).toISOString();

export function reportOf(host: ExtensionHost): InstanceReport {
  // The consumers of an instance that shuts down have stopped on purpose, and it will not report again.
  if (host.monitor.phase === 'stopping') return { consumers: [], outages: [] };
  const { consumers: statuses, outbox } = host.monitor.status();
  const activities = host.monitor.activities();
  const consumers = statuses.map((status, at): ConsumerReport => {
    const { plan, busyForMs, stoppedAt, ...counts } = activities[at]!;
    return {
      // Health is silent about a queue that only this instance has, but the page must know to pause that here.
      ignoresPause: host.pauses.obstacleOf(plan),
      ...status,
      ...counts,
      stoppedAt: iso(stoppedAt),
      busySince: new Date(host.clock.now() - busyForMs).toISOString(),
      patienceMs: patienceOf(plan),
      keepsOrder: plan.keepsOrder,
    };
  });
  const unusable = host.connections.find(({ unavailableReason }) => unavailableReason !== undefined);
  const outages: Outage[] = [];
  if (unusable) {
    const { blockedBy, unavailableReason, unavailableSince } = unusable;
    const kind = blockedBy === undefined ? 'broker' : 'alarm';
    outages.push({ kind, reason: blockedBy ?? unavailableReason!, since: iso(unavailableSince) });
  }
  if (outbox?.error !== undefined) outages.push({ kind: 'database', reason: outbox.error });
  return { consumers, outages };
}
