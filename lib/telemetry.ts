export {
  RabbitTelemetryModule,
  type RabbitTelemetryOptions,
} from './operations/telemetry/telemetry-module.js';
