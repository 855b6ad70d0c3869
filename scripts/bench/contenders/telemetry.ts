import type { DynamicModule } from '@nestjs/common';
import { metrics } from '@opentelemetry/api';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import {
  BatchSpanProcessor,
  NodeTracerProvider,
  ParentBasedSampler,
  type SpanExporter,
  TraceIdRatioBasedSampler,
} from '@opentelemetry/sdk-trace-node';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';

/** Drops the spans, since the cost of sending them depends on the exporter that a user chooses. */
const DISCARDING: SpanExporter = {
  export: (_, done) => done({ code: 0 }),
  shutdown: () => Promise.resolve(),
};

/** Starts the real OpenTelemetry SDK, which records every metric, and this share of the traces. */
export function startSdk(sampledShare: number): void {
  new NodeTracerProvider({
    sampler: new ParentBasedSampler({ root: new TraceIdRatioBasedSampler(sampledShare) }),
    spanProcessors: [new BatchSpanProcessor(DISCARDING)],
  }).register();
  const readers = [new PrometheusExporter({ preventServerStart: true })];
  metrics.setGlobalMeterProvider(new MeterProvider({ readers }));
}

export function telemetryModule(sampledShare: number): DynamicModule {
  startSdk(sampledShare);
  return RabbitTelemetryModule.forRoot();
}
