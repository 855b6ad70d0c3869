import { type DynamicModule, Inject, Module, Optional } from '@nestjs/common';
import { type MeterProvider, metrics, trace, type TracerProvider } from '@opentelemetry/api';
import { configError } from '../../primitives/errors.js';
import {
  demand,
  fields,
  flag,
  isObject,
  type OptionParser,
  optionParser,
} from '../../messages/options/option-parser.js';
import type { RabbitHost } from '../../nest/rabbit-host.js';
import { RABBIT_HOST } from '../../nest/tokens.js';
import { instrument } from './instrument.js';

export interface RabbitTelemetryOptions {
  /** Default: the global one. */
  tracerProvider?: TracerProvider;
  /** Default: the global one, which must be registered before the app is created. */
  meterProvider?: MeterProvider;
  /**
   * Whether each collection of metrics asks the broker for the depths of the app's work, wait and poison queues.
   * Default `true`.
   */
  queueDepths?: boolean;
}

const SCOPE = 'nestjs-warren';
const OPTIONS = Symbol('RabbitTelemetryOptions');

function provider<T>(expected: string, method: keyof T & string): OptionParser<T> {
  return optionParser(expected, (value) =>
    isObject(value) && typeof value[method] === 'function' ? (value as T) : undefined,
  );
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
