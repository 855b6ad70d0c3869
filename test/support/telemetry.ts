import type { ModuleMetadata } from '@nestjs/common';
import { context, propagation, trace } from '@opentelemetry/api';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider, type ViewOptions } from '@opentelemetry/sdk-metrics';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
  type SpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { onTestFinished } from 'vitest';
import { reservePort } from '../../scripts/broker/index.js';
import { bootApp } from './boot-app.js';
import { until } from './until.js';

/** Registers the real tracing SDK globally, until the test ends. */
export function startTracing(...processors: SpanProcessor[]) {
  const exporter = new InMemorySpanExporter();
  const provider = new NodeTracerProvider({
    spanProcessors: [new SimpleSpanProcessor(exporter), ...processors],
  });
  provider.register();
  onTestFinished(() => [trace, context, propagation].forEach((api) => api.disable()));
  const all = () => exporter.getFinishedSpans();
  const named = (name: string, count: number) =>
    until(() => {
      const spans = all().filter((span) => span.name === name);
      return spans.length >= count && spans;
    });
  return { all, named, one: async (name: string) => (await named(name, 1))[0]!, provider };
}

/** Serves the real Prometheus exporter on loopback, until the test ends. */
export async function startMetrics(views?: ViewOptions[]) {
  const port = await reservePort();
  const exporter = new PrometheusExporter({ host: '127.0.0.1', port, preventServerStart: true });
  const meterProvider = new MeterProvider({ readers: [exporter], views });
  await exporter.startServer();
  onTestFinished(() => meterProvider.shutdown());
  const scrape = async () => (await fetch(`http://127.0.0.1:${port}/metrics`)).text();

  /** The series of one name that have these labels. */
  const series = async (name: string, labels: Record<string, string> = {}) =>
    (await scrape())
      .split('\n')
      .filter((line) => line.startsWith(`${name}{`))
      .filter((line) => Object.entries(labels).every(([key, value]) => line.includes(`${key}="${value}"`)));
  const sum = async (name: string, labels?: Record<string, string>) => {
    const lines = await series(name, labels);
    return lines.length === 0 ? undefined : lines.reduce((n, line) => n + Number(line.split(' ').at(-1)), 0);
  };
  return { meterProvider, scrape, series, sum };
}

export function bootTraced(setup: Parameters<typeof bootApp>[0] & ModuleMetadata = {}) {
  return bootApp({ ...setup, imports: [RabbitTelemetryModule] });
}
