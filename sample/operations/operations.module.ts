import { Module } from '@nestjs/common';
import { TerminusModule } from '@nestjs/terminus';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { RabbitDashboardModule } from 'nestjs-warren/dashboard';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { OperationsController } from './operations.controller.js';

// The shop's own HTTP server answers scrapes, so the exporter opens no port.
const prometheus = new PrometheusExporter({ preventServerStart: true });
const meterProvider = new MeterProvider({ readers: [prometheus] });

@Module({
  imports: [
    TerminusModule,
    RabbitTelemetryModule.forRoot({ meterProvider }),
    // The sample listens on loopback only. An app that others can reach needs guards here.
    RabbitDashboardModule.forRoot({ path: 'warren', guards: 'none', readOnly: false }),
  ],
  controllers: [OperationsController],
  providers: [{ provide: PrometheusExporter, useValue: prometheus }],
})
export class OperationsModule {}
