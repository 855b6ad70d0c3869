import type { Meter } from '@opentelemetry/api';
import { within } from '../../primitives/waiting.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { OutboxOperations } from '../../runtime/outbox-status.js';
import { Own } from './attribute-names.js';
import { type Instruments, observe } from './instruments.js';

/** A slow database must not hold up the other metrics. */
const READ_TIMEOUT_MS = 2000;

type Counts = Awaited<ReturnType<OutboxOperations['gauges']>>;

/** Reports the connection's outbox, if it has one, from its start until it stops. */
export function observeOutbox(host: ExtensionHost, meter: Meter, instruments: Instruments): void {
  const { outboxBacklog, outboxAge, outboxStuck } = instruments;
  const outboxUnattended = meter.createObservableGauge('warren.outbox.unattended', {
    description: 'Owners whose overdue messages no relay sends',
    unit: '{owner}',
  });
  const labels = { [Own.connection]: host.name };
  let reading: Promise<Counts | undefined> | undefined;
  let stopObserving: (() => void) | undefined;
  const start = (): void => {
    const { outbox } = host;
    if (!outbox) return;
    stopObserving = observe(
      meter,
      [outboxBacklog, outboxAge, outboxStuck, outboxUnattended],
      async (result) => {
        result.observe(outboxUnattended, host.monitor.status().outbox?.unattended?.length ?? 0, labels);
        // Collections share a read that is still running, so that they cannot fill the pool.
        reading ??= outbox
          .gauges()
          .catch(() => undefined)
          .finally(() => (reading = undefined));
        const counts = await within(reading, READ_TIMEOUT_MS, () => undefined);
        if (!counts) return;
        result.observe(outboxBacklog, counts.backlog, labels);
        result.observe(outboxAge, counts.oldestAgeMs / 1000, labels);
        result.observe(outboxStuck, counts.stuck, labels);
      },
    );
  };
  host.extend({ start, stop: async () => stopObserving?.() });
}
