import { diag, type Meter } from '@opentelemetry/api';
import { within } from '../../primitives/waiting.js';
import { AppStatus } from '../status/app-status.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { Convention, Own } from './attribute-names.js';
import { type Instruments, observe } from './instruments.js';

/** A broker that does not answer must not hold up the scrape, which carries `warren.up`. */
const READ_TIMEOUT_MS = 2000;

/** Asks the broker for the depths of the app's queues at each collection. Returns the function that stops that. */
export function observeDepths(
  host: ExtensionHost,
  meter: Meter,
  instruments: Instruments,
  labelOf: (queue: string) => string,
): () => void {
  const source = new AppStatus(host);
  const kinds = ['ready', 'waiting', 'parked'] as const;
  const gauges = kinds.map((kind) => instruments[kind]);
  return observe(meter, gauges, async (result) => {
    const status = await within(source.read(), READ_TIMEOUT_MS, () => undefined).catch((error: unknown) =>
      diag.debug('nestjs-warren could not read the depths of its queues', error),
    );
    for (const kind of kinds) {
      // Queues beyond the cap on labels share one, and so one sum.
      const sums = new Map<string, number>();
      for (const { name, [kind]: count } of status?.queues ?? [])
        if (count !== null) sums.set(labelOf(name), (sums.get(labelOf(name)) ?? 0) + count);
      for (const [label, sum] of sums)
        result.observe(instruments[kind], sum, {
          [Own.connection]: host.name,
          [Convention.destination]: label,
        });
    }
  });
}
