// A yardstick for RabbitTelemetryModule: nestjs-warren without it, and the SDK called by hand for the same spans, trace
// header and measurements. It builds its labels once, and handles no failure.
import 'reflect-metadata';
import { randomUUID } from 'node:crypto';
import {
  type Attributes,
  context,
  metrics,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  trace,
} from '@opentelemetry/api';
import * as warren from 'nestjs-warren';
import type { Contender, Sender, Setup } from '../contender.js';
import { startSdk } from './telemetry.js';
import { contenderOn, type SendWith } from './warren-app.js';

startSdk(1);
const tracer = trace.getTracer('by-hand');
const meter = metrics.getMeter('by-hand');
const secondsSince = (startedAt: number): number => (performance.now() - startedAt) / 1000;
const SHARED = { 'server.address': '127.0.0.1', 'server.port': 5672, 'warren.connection': 'default' };
const OF_SPANS = { 'messaging.system': 'rabbitmq' };

function labelsOf({ queues }: Setup, name: string, type: string): Attributes {
  return {
    ...SHARED,
    'messaging.system.name': 'rabbitmq',
    'messaging.operation.name': name,
    'messaging.operation.type': type,
    'messaging.destination.name': queues[0],
  };
}

function ofMessage(fixed: Attributes, key: string, id: string | undefined, bytes: number): Attributes {
  const attributes: Attributes = Object.assign({}, fixed);
  attributes['rabbitmq.destination.routing_key'] = key;
  attributes['messaging.message.id'] = id;
  attributes['messaging.message.body.size'] = bytes;
  attributes['messaging.message.conversation_id'] = id;
  return attributes;
}

function handling(setup: Setup, kind: 'consumer' | 'rpc'): (ctx: warren.MessageContext) => () => void {
  const labels = { ...labelsOf(setup, 'process', 'process'), 'warren.handler': 'Orders.take' };
  const [acked, fixed] = [
    { ...labels, 'warren.outcome': 'ack' },
    { ...labels, ...OF_SPANS, 'warren.attempt': 1 },
  ];
  const [name, spanKind] = [
    `process ${setup.queues[0]}`,
    kind === 'rpc' ? SpanKind.SERVER : SpanKind.CONSUMER,
  ];
  const [handled, time] = [meter.createCounter('consumed'), meter.createHistogram('process')];
  return (ctx) => {
    const parent = propagation.extract(ROOT_CONTEXT, ctx.headers);
    const origin = trace.getSpanContext(parent);
    const attributes = ofMessage(fixed, ctx.routingKey, ctx.correlationId, ctx.raw.length);
    const links = origin ? [{ context: origin }] : [];
    const span = tracer.startSpan(name, { kind: spanKind, attributes, links }, parent);
    const startedAt = performance.now();
    return context.with(trace.setSpan(parent, span), () => () => {
      handled.add(1, acked);
      time.record(secondsSince(startedAt), labels);
      span.setAttribute('warren.outcome', 'ack').end();
    });
  };
}

function sending(setup: Setup, kind: 'publish' | 'call', send: SendWith): Sender['send'] {
  const [queue] = setup.queues;
  const labels = labelsOf(setup, kind, 'send');
  const timed = kind === 'call' ? { ...SHARED, 'rpc.system.name': 'rabbitmq', 'rpc.method': queue } : labels;
  const fixed = { ...labels, ...timed, ...OF_SPANS };
  const [name, spanKind] = [`${kind} ${queue}`, kind === 'call' ? SpanKind.CLIENT : SpanKind.PRODUCER];
  const [sent, time] = [meter.createCounter('sent'), meter.createHistogram(kind)];
  // The message's own id and size are known only inside the library.
  const id = randomUUID();
  return async (order) => {
    const span = tracer.startSpan(name, { kind: spanKind, attributes: ofMessage(fixed, queue, id, 256) });
    const headers = {};
    propagation.inject(trace.setSpan(context.active(), span), headers);
    const startedAt = performance.now();
    const result = await send(order, { headers });
    sent.add(1, labels);
    time.record(secondsSince(startedAt), timed);
    span.end();
    return result;
  };
}

export const contender: Contender = contenderOn(warren, { handling, sending });
