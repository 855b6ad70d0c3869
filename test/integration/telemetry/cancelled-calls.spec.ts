import { SpanStatusCode } from '@opentelemetry/api';
import { RpcClient, RpcHandler } from 'nestjs-warren';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { expect, test } from 'vitest';
import { bootApp, until } from '../../support/index.js';
import { errorOf, recorder } from '../../support/recorder.js';
import { startMetrics, startTracing } from '../../support/telemetry.js';

test('a cancelled call is ABORTED for its caller and an ack for its server, even if the handler never returns', async () => {
  const [spans, metrics] = [startTracing(), await startMetrics()];
  const Server = recorder(RpcHandler({ queue: 'search', cancellable: true }), () => new Promise(() => {}));
  const telemetry = RabbitTelemetryModule.forRoot({ meterProvider: metrics.meterProvider });
  const app = await bootApp({ imports: [telemetry], providers: [Server] });
  const controller = new AbortController();
  const ended = errorOf(
    app.get(RpcClient).call('search', 'tea', { cancellable: true, signal: controller.signal }),
  );
  await until(() => Server.runs.length === 1);

  controller.abort();
  await ended;

  const [call, handling] = [await spans.one('call search'), await spans.one('process search')];
  expect([call.status.code, call.attributes['error.type']]).toEqual([SpanStatusCode.ERROR, 'ABORTED']);
  expect([handling.status.code, handling.attributes['warren.outcome']]).toEqual([
    SpanStatusCode.UNSET,
    'ack',
  ]);
  expect(handling.parentSpanContext?.spanId).toBe(call.spanContext().spanId);
  // The opening and the cancel are no publishes.
  expect(spans.all()).toHaveLength(2);
  expect(await metrics.sum('messaging_client_sent_messages_total')).toBe(1);
  expect(await metrics.sum('rpc_client_call_duration_count', { error_type: 'ABORTED' })).toBe(1);
  expect(await metrics.sum('messaging_client_consumed_messages_total', { warren_outcome: 'ack' })).toBe(1);
  expect(await metrics.sum('warren_messages_in_flight')).toBe(0);
});
