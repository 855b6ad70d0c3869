import { type DynamicModule, Inject, Module, Optional } from '@nestjs/common';
import {
  type Meter,
  type MeterProvider,
  metrics,
  trace,
  type Tracer,
  type TracerProvider,
} from '@opentelemetry/api';
import type { PoisonReason } from '../../messages/message.js';
import type { RabbitNotice } from '../../messages/notices.js';
import type { RabbitHost } from '../../nest/rabbit-host.js';
import { RABBIT_HOST } from '../../nest/tokens.js';
import { configError } from '../../primitives/errors.js';
import {
  demand,
  fields,
  flag,
  isObject,
  type OptionParser,
  satisfying,
} from '../../primitives/option-parser.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { Own } from './attributes.js';
import { guarded } from './guarded.js';
import { TelemetryInstrumentation } from './instrumentation.js';
import {
  createInstruments,
  observe,
  observeDepths,
  observeLimits,
  observeOutbox,
  observeRecurringJobs,
} from './metrics.js';

export interface RabbitTelemetryOptions {
  /** Default: the global one. */
  tracerProvider?: TracerProvider;
  /** Default: the global one, which must be registered before the app is created. */
  meterProvider?: MeterProvider;
  /**
   * Whether each collection of metrics asks the broker for the depths of the app's work, wait and poison queues.
   * Default `true`. The broker logs each look for a missing wait queue as `not_found`. While it is away, the SDK may
   * repeat the last depth.
   */
  queueDepths?: boolean;
}

const SCOPE = 'nestjs-warren';
const OPTIONS = Symbol('RabbitTelemetryOptions');

function provider<T>(expected: string, method: keyof T & string): OptionParser<T> {
  return satisfying(expected, (value) => isObject(value) && typeof value[method] === 'function');
}

const optionsParser = fields<RabbitTelemetryOptions>({
  tracerProvider: provider<TracerProvider>('a TracerProvider', 'getTracer'),
  meterProvider: provider<MeterProvider>('a MeterProvider', 'getMeter'),
  queueDepths: flag,
});

/** Importing the module in two ways must not count each message twice. */
const instrumented = new WeakSet<RabbitHost>();

/**
 * Import it once, anywhere, for OpenTelemetry spans and metrics on every connection of the app.
 *
 * @example
 * \@Module({ imports: [RabbitModule.forRoot({ url }), RabbitTelemetryModule] })
 * class AppModule {}
 */
@Module({})
export class RabbitTelemetryModule {
  /** @internal */
  constructor(
    @Optional() @Inject(RABBIT_HOST) host: unknown,
    @Optional() @Inject(OPTIONS) options: RabbitTelemetryOptions | undefined,
  ) {
    if (!host) throw configError(['RabbitTelemetryModule has nothing to watch; import RabbitModule.forRoot']);
    if (instrumented.has(host as RabbitHost)) return;
    instrumented.add(host as RabbitHost);
    const tracer = (options?.tracerProvider ?? trace).getTracer(SCOPE);
    const meter = (options?.meterProvider ?? metrics).getMeter(SCOPE);
    (host as RabbitHost).eachRuntime((runtime) =>
      instrument(runtime, tracer, meter, options?.queueDepths ?? true),
    );
  }

  /** The same, with options, such as providers other than the global ones. */
  static forRoot(options: RabbitTelemetryOptions = {}): DynamicModule {
    const useFactory = (): RabbitTelemetryOptions =>
      demand(optionsParser, options, 'RabbitTelemetryModule.forRoot: ');
    return { module: RabbitTelemetryModule, providers: [{ provide: OPTIONS, useFactory }] };
  }
}

/** For each reason, whether its notice names a handler. */
const POISON_REASONS: Readonly<Record<PoisonReason, boolean>> = {
  'attempts-exhausted': true,
  malformed: true,
  invalid: true,
  denied: true,
  handler: true,
  'crash-loop': true,
  unhandled: false,
};

/** Reports on one connection until it closes. */
function instrument(host: ExtensionHost, tracer: Tracer, meter: Meter, queueDepths: boolean): void {
  const instruments = createInstruments(meter);
  const { inFlight, buffered, up, circuitOpen, failing, standby, paused, republished, poisoned, reconnects } =
    instruments;
  const instrumentation = new TelemetryInstrumentation(host, tracer, instruments);
  const connection = { [Own.connection]: host.name };
  const countPoisoned = (amount: number, queue: string, handler: string | undefined, reason: string): void =>
    poisoned.add(amount, { ...instrumentation.consumer(queue, handler), [Own.poisonReason]: reason });

  // Prometheus sees no increase in a series that begins at 1, so each one that can be foreseen begins at 0.
  for (const role of ['consuming', 'publishing']) reconnects.add(0, { ...connection, [Own.role]: role });
  const startSeries = (queue: string, handlers: readonly string[]): void => {
    for (const handler of handlers) {
      republished.add(0, instrumentation.consumer(queue, handler));
      instrumentation.startHandledSeries(queue, handler);
      for (const [reason, hasHandler] of Object.entries(POISON_REASONS))
        countPoisoned(0, queue, hasHandler ? handler : undefined, reason);
    }
  };
  host.extend({
    instrumentation: guarded(instrumentation),
    // Consumers that start later, or not at all, have their series from the boot on.
    start: () => {
      for (const { queue, queueKind, names } of host.queues)
        if (queueKind !== 'temporary') startSeries(queue, names);
    },
  });

  const stopGauges = observe(
    meter,
    [inFlight, buffered, up, circuitOpen, failing, standby, paused],
    (result) => {
      result.observe(inFlight, host.load.inFlight, connection);
      result.observe(buffered, host.load.buffered, connection);
      const { status, consumers } = host.monitor.status();
      result.observe(up, status === 'up' ? 1 : 0, connection);
      // The last value for a set of labels stands, and consumers beyond the cap on labels share one set.
      for (const { queue, handlers } of consumers)
        for (const handler of handlers) result.observe(failing, 0, instrumentation.consumer(queue, handler));
      for (const consumer of consumers)
        for (const { handler } of consumer.failing ?? [])
          result.observe(failing, 1, instrumentation.consumer(consumer.queue, handler));
      const waiting = new Set(consumers.flatMap(({ queue, state }) => (state === 'standby' ? queue : [])));
      for (const { queue, hasActiveRole } of host.queues)
        if (hasActiveRole)
          result.observe(standby, waiting.has(queue) ? 1 : 0, instrumentation.consumer(queue));
      for (const { queue, queueKind } of host.queues)
        if (queueKind !== 'temporary') result.observe(paused, 0, instrumentation.consumer(queue));
      for (const { queue, pausedEverywhere } of consumers)
        if (pausedEverywhere) result.observe(paused, 1, instrumentation.consumer(queue));
      for (const { queue, circuit } of consumers)
        if (circuit) result.observe(circuitOpen, circuit === 'open' ? 1 : 0, instrumentation.consumer(queue));
    },
  );
  observeOutbox(host, meter);
  const stopLimits = observeLimits(host, meter, (queue) => instrumentation.consumer(queue));
  observeRecurringJobs(host, meter);
  const stopDepths = queueDepths
    ? observeDepths(host, meter, instruments, (queue) => instrumentation.queues.of(queue))
    : undefined;

  const count = (notice: RabbitNotice): void => {
    if (notice.type === 'recovered') reconnects.add(1, { ...connection, [Own.role]: notice.role });
    else if (notice.type === 'consumer-started') startSeries(notice.queue, notice.handlers);
    else if (notice.type === 'republished')
      republished.add(1, instrumentation.consumer(notice.queue, notice.handler));
    else if (notice.type === 'poisoned') countPoisoned(1, notice.queue, notice.handler, notice.reason);
    else if (notice.type === 'unrouted')
      instruments.unrouted.add(1, instrumentation.event(notice.exchange, notice.routingKey));
  };
  host.monitor.notices$.subscribe({
    next: count,
    complete: () => {
      stopGauges();
      stopLimits();
      stopDepths?.();
    },
  });
}
