import type { BatchObservableCallback, Meter, Tracer } from '@opentelemetry/api';
import type { RabbitNotice } from '../notices/notice.js';
import type { Runtime } from '../runtime/runtime.js';
import { Own } from './attribute-names.js';
import { guarded } from './guarded-instrumentation.js';
import { createInstruments } from './instruments.js';
import { TelemetryInstrumentation } from './telemetry-instrumentation.js';

/** Reports on one connection until it closes. */
export function instrument(runtime: Runtime, tracer: Tracer, meter: Meter): void {
  const { instrumentations, monitor, registry, bufferLimit } = runtime.deps;
  const instruments = createInstruments(meter);
  const { inFlight, buffered, up, republished, poisoned, reconnects } = instruments;
  const instrumentation = new TelemetryInstrumentation(runtime, tracer, instruments);
  const connection = { [Own.connection]: runtime.name };
  instrumentations.add(guarded(instrumentation));

  // Prometheus sees no increase in a series that begins at 1.
  for (const role of ['consuming', 'publishing']) reconnects.add(0, { ...connection, [Own.role]: role });

  const gauges = [inFlight, buffered, up];
  const observe: BatchObservableCallback = (result) => {
    result.observe(inFlight, registry.inFlight, connection);
    result.observe(buffered, bufferLimit.count, connection);
    result.observe(up, monitor.health('own').own.status === 'up' ? 1 : 0, connection);
  };
  meter.addBatchObservableCallback(observe, gauges);

  const count = (notice: RabbitNotice): void => {
    if (notice.type === 'recovered') reconnects.add(1, { ...connection, [Own.role]: notice.role });
    else if (notice.type === 'republished')
      republished.add(1, instrumentation.consumer(notice.queue, notice.handler));
    else if (notice.type === 'poisoned') {
      poisoned.add(1, {
        ...instrumentation.consumer(notice.queue, notice.handler),
        [Own.poisonReason]: notice.reason,
      });
    }
  };
  monitor.notices$.subscribe({
    next: count,
    complete: () => meter.removeBatchObservableCallback(observe, gauges),
  });
}
