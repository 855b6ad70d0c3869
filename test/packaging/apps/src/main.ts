import 'nestjs-warren/protobuf';
import 'nestjs-warren/recurring';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { runScenario } from './scenario.js';

void runScenario(process.env.RABBITMQ_URL!, [RabbitTelemetryModule]).then((steps) =>
  console.log(JSON.stringify(steps)),
);
