import type { BatchObservableCallback, Meter } from '@opentelemetry/api';
import { within } from '../async/waiting.js';
import type { ExtensionHost } from '../runtime/extension.js';
import type { OutboxOperations } from '../runtime/outbox-status.js';
import { Own } from './attribute-names.js';

/** A slow database must not hold up the other metrics. */
const READ_TIMEOUT_MS = 2000;

type Counts = Awaited<ReturnType<OutboxOperations['gauges']>>;

/** Reports the connection's outbox, if it has one, from its start until it stops. */
export function observeOutbox(host: ExtensionHost, meter: Meter): void {
  let stopObserving: (() => void) | undefined;
  host.extend({
    start: () => {
      stopObserving = host.outbox && observe(host.outbox, host.name, meter);
    },
    stop: async () => stopObserving?.(),
  });
}

function observe(outbox: OutboxOperations, connection: string, meter: Meter): () => void {
  const backlog = meter.createObservableGauge('warren.outbox.backlog', {
    description: 'Messages in the outbox that are due and not confirmed',
    unit: '{message}',
  });
  const age = meter.createObservableGauge('warren.outbox.oldest_age', {
    description: "How long the oldest message of the outbox's backlog has waited",
    unit: 's',
  });
  const stuck = meter.createObservableGauge('warren.outbox.stuck', {
    description: 'Messages in the outbox that the broker has refused',
    unit: '{message}',
  });
  const labels = { [Own.connection]: connection };
  let reading: Promise<Counts | undefined> | undefined;
  const callback: BatchObservableCallback = async (result) => {
    // Collections share a read that is still running, so that they cannot fill the pool.
    reading ??= outbox
      .gauges()
      .catch(() => undefined)
      .finally(() => (reading = undefined));
    const counts = await within(reading, READ_TIMEOUT_MS, () => undefined);
    if (!counts) return;
    result.observe(backlog, counts.backlog, labels);
    result.observe(age, counts.oldestAgeMs / 1000, labels);
    result.observe(stuck, counts.stuck, labels);
  };
  meter.addBatchObservableCallback(callback, [backlog, age, stuck]);
  return () => meter.removeBatchObservableCallback(callback, [backlog, age, stuck]);
}
