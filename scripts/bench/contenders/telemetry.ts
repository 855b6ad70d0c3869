import type { DynamicModule } from '@nestjs/common';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { BatchSpanProcessor, NodeTracerProvider, type SpanExporter } from '@opentelemetry/sdk-trace-node';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';

/** Drops the spans, since the cost of sending them depends on the exporter that a user chooses. */
const DISCARDING: SpanExporter = {
  export: (_, done) => done({ code: 0 }),
  shutdown: () => Promise.resolve(),
};

/** The real OpenTelemetry SDK, which records every span and every metric. */
export function telemetryModule(): DynamicModule {
  new NodeTracerProvider({ spanProcessors: [new BatchSpanProcessor(DISCARDING)] }).register();
  const meterProvider = new MeterProvider({
    readers: [new PrometheusExporter({ preventServerStart: true })],
  });
  return RabbitTelemetryModule.forRoot({ meterProvider });
}
