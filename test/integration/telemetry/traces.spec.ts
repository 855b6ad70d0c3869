import { createRequire } from 'node:module';
import { Controller, Injectable, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { context, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { HttpInstrumentation } from '@opentelemetry/instrumentation-http';
import * as conventions from '@opentelemetry/semantic-conventions/incubating';
import {
  Consumer,
  Consumers,
  defineEvent,
  defineRpc,
  EventHandler,
  MessageContext,
  Publisher,
  RabbitModule,
  RpcClient,
  RpcError,
  RpcHandler,
} from 'nestjs-warren';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { concatMap, retry } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import {
  bootApp,
  bootModule,
  rawClient,
  sharedBroker,
  testLogs,
  testVhost,
  until,
} from '../../support/index.js';
import { bootTraced, startTracing } from '../../support/telemetry.js';

const GetPrice = defineRpc<{ sku: string }, number>('pricing.get');
const OrderCreated = defineEvent<{ total: number }>('order.created', { exchange: 'orders' });
const TRACE = '0af7651916cd43dd8448eb211c80319c';
const TRACEPARENT = `00-${TRACE}-b7ad6b7169203331-01`;

@Injectable()
class BackOffice {
  constructor(private readonly publisher: Publisher) {}

  @RpcHandler(GetPrice)
  async price({ sku }: { sku: string }) {
    if (sku !== 'tea') throw new RpcError('NO_SUCH_SKU', `there is no ${sku}`);
    await this.publisher.emit(OrderCreated, { total: 3 });
    return 3;
  }

  @EventHandler(OrderCreated, { retry: { delaysMs: [100] } })
  async bill(_order: { total: number }, ctx: MessageContext) {
    await Promise.resolve();
    if (ctx.attempt === 1) throw new RangeError('the bank is busy');
    trace.getTracer('shop').startSpan('charge').end();
  }
}

test('one trace runs from an HTTP request through an RPC, an event and its retry', async () => {
  const spans = startTracing();
  const http = new HttpInstrumentation();
  onTestFinished(() => http.disable());
  // The instrumentation patches the module when it is next required.
  createRequire(import.meta.url)('node:http');

  @Controller()
  class Checkout {
    constructor(private readonly rpc: RpcClient) {}

    @Post('orders')
    async order() {
      return { price: await this.rpc.call(GetPrice, { sku: 'tea' }) };
    }
  }
  @Module({
    imports: [RabbitModule.forRoot({ url: (await testVhost()).url }), RabbitTelemetryModule],
    controllers: [Checkout],
  })
  class Web {}
  await bootTraced({ providers: [BackOffice] });
  const web = await NestFactory.create(Web, { logger: testLogs() });
  onTestFinished(() => web.close());
  await web.listen(0, '127.0.0.1');

  const response = await fetch(`${await web.getUrl()}/orders`, { method: 'POST' });

  expect(await response.json()).toEqual({ price: 3 });
  const [failed, retried] = await spans.named('process test.orders.order.created', 2);
  const tree = spans.all().map(({ name, kind, parentSpanContext }) => {
    const parent = spans.all().find((span) => span.spanContext().spanId === parentSpanContext?.spanId);
    return `${parent?.name ?? 'root'} > ${name} ${SpanKind[kind]}`;
  });
  expect(tree.sort()).toEqual([
    'POST > call pricing.get CLIENT',
    'call pricing.get > process pricing.get SERVER',
    'process pricing.get > publish orders:order.created PRODUCER',
    'process test.orders.order.created > charge INTERNAL',
    'publish orders:order.created > process test.orders.order.created CONSUMER',
    'publish orders:order.created > process test.orders.order.created CONSUMER',
    'root > POST SERVER',
  ]);
  expect(new Set(spans.all().map((span) => span.spanContext().traceId)).size).toBe(1);
  expect(failed!.status.code).toBe(SpanStatusCode.ERROR);
  expect(failed!.attributes).toMatchObject({
    'warren.attempt': 1,
    'warren.outcome': 'republish',
    'error.type': 'RangeError',
  });
  expect(retried!.status.code).toBe(SpanStatusCode.UNSET);
  expect(retried!.attributes).toMatchObject({ 'warren.attempt': 2, 'warren.outcome': 'ack' });
  const ids = spans.all().flatMap((span) => span.attributes['messaging.message.conversation_id'] ?? []);
  expect(new Set(ids).size).toBe(1);
});

test('a span has the attributes of the conventions, and its message the W3C header', async () => {
  const spans = startTracing();
  const [app, raw] = [await bootTraced(), await rawClient()];
  await raw.declareQueue('jobs');

  const { messageId } = await app.get(Publisher).send('jobs', 'four', { correlationId: 'c-1' });

  const span = await spans.one('publish jobs');
  expect(span.attributes).toEqual({
    [conventions.ATTR_MESSAGING_SYSTEM_NAME]: conventions.MESSAGING_SYSTEM_NAME_VALUE_RABBITMQ,
    [conventions.ATTR_MESSAGING_OPERATION_NAME]: 'publish',
    [conventions.ATTR_MESSAGING_OPERATION_TYPE]: conventions.MESSAGING_OPERATION_TYPE_VALUE_SEND,
    [conventions.ATTR_MESSAGING_DESTINATION_NAME]: 'jobs',
    [conventions.ATTR_RABBITMQ_DESTINATION_ROUTING_KEY]: 'jobs',
    [conventions.ATTR_MESSAGING_MESSAGE_ID]: messageId,
    [conventions.ATTR_MESSAGING_MESSAGE_CONVERSATION_ID]: 'c-1',
    [conventions.ATTR_MESSAGING_MESSAGE_BODY_SIZE]: 4,
    [conventions.ATTR_SERVER_ADDRESS]: '127.0.0.1',
    [conventions.ATTR_SERVER_PORT]: Number(new URL(sharedBroker().url).port),
    'messaging.system': 'rabbitmq',
    'warren.connection': 'default',
  });
  const { traceId, spanId } = span.spanContext();
  expect((await raw.take('jobs')).headers).toEqual({ traceparent: `00-${traceId}-${spanId}-01` });
});

test("another client's trace and baggage reach the handler, and a broken header starts a new trace", async () => {
  const spans = startTracing();
  const [app, raw] = [await bootTraced(), await rawClient()];
  const tenants: unknown[] = [];
  await app.get(Consumers).subscribe({ queue: 'jobs', concurrency: 1 }, () => {
    tenants.push(propagation.getBaggage(context.active())?.getEntry('tenant')?.value);
  });

  await raw.send('jobs', 1, { headers: { traceparent: Buffer.from(TRACEPARENT), baggage: 'tenant=a' } });
  await raw.send('jobs', 2, { headers: { traceparent: { not: 'text' }, baggage: 7 } });
  await raw.send('jobs', 3);

  const processed = await spans.named('process jobs', 3);
  expect(processed.map((span) => span.parentSpanContext?.traceId)).toEqual([TRACE, undefined, undefined]);
  expect(tenants).toEqual(['a', undefined, undefined]);
});

test('a message that was stored with its trace goes on with it', async () => {
  const spans = startTracing();
  const app = await bootTraced();

  await app.get(Publisher).emit(OrderCreated, { total: 1 }, { headers: { traceparent: TRACEPARENT } });

  expect((await spans.one('publish orders:order.created')).spanContext().traceId).toBe(TRACE);
});

test('the trace survives rxjs operators after a call and a publish', async () => {
  const spans = startTracing();
  const app = await bootTraced({ providers: [BackOffice] });
  const [rpc, publisher] = [app.get(RpcClient), app.get(Publisher)];

  const traceId = await trace.getTracer('test').startActiveSpan('request', async (span) => {
    await publisher
      .publish('amq.topic', 'a', 1, { mandatory: false })
      .pipe(
        concatMap(() => rpc.call(GetPrice, { sku: 'gold' })),
        retry(1),
      )
      .catch(() => undefined);
    return span.spanContext().traceId;
  });

  const calls = await spans.named('call pricing.get', 2);
  expect(calls.map((span) => span.spanContext().traceId)).toEqual([traceId, traceId]);
});

test('a batch has one span, which links to the trace of each message', async () => {
  const spans = startTracing();
  const app = await bootTraced();
  await app.get(Consumers).subscribe({ queue: 'rows', batch: { size: 3, waitMs: 60_000 } }, () => undefined);

  for (const row of [1, 2, 3]) await app.get(Publisher).send('rows', row);

  const [batch, sent] = [await spans.one('process rows'), await spans.named('publish rows', 3)];
  expect(batch.parentSpanContext).toBeUndefined();
  expect(batch.attributes[conventions.ATTR_MESSAGING_BATCH_MESSAGE_COUNT]).toBe(3);
  expect(batch.links.map((link) => link.context.spanId)).toEqual(sent.map((s) => s.spanContext().spanId));
});

@Injectable()
class Cards {
  @Consumer({ queue: 'cards', payload: z.object({ card: z.string() }), onError: 'poison' })
  charge({ card }: { card: string }) {
    throw new Error(`declined: ${card}`);
  }
}

test('failures mark their spans, and no span holds a payload, even when an error quotes it', async () => {
  const spans = startTracing();
  const [app, raw] = [await bootTraced({ providers: [Cards, BackOffice] }), await rawClient()];
  const publisher = app.get(Publisher);

  await publisher.send('cards', { card: 'SECRET' });
  await publisher.send('cards', { card: ['SECRET'] });
  await raw.send('cards', '{SECRET');
  await expect(publisher.send('nowhere', 'SECRET')).rejects.toThrow();
  await expect(app.get(RpcClient).call(GetPrice, { sku: 'SECRET' })).rejects.toThrow('SECRET');

  await Promise.all([spans.named('process cards', 3), spans.one('process pricing.get')]);
  const failures = spans.all().filter(({ status }) => status.code === SpanStatusCode.ERROR);
  expect(failures.map(({ name, attributes }) => [name, attributes['error.type']].join(': ')).sort()).toEqual([
    'call pricing.get: REMOTE_ERROR',
    'process cards: Error',
    'process cards: invalid',
    'process cards: malformed',
    'process pricing.get: RpcError',
    'publish nowhere: UNROUTABLE',
  ]);
  const call = await spans.one('call pricing.get');
  expect(call.attributes[conventions.ATTR_RPC_STATUS_CODE]).toBe('NO_SUCH_SKU');
  expect(call.attributes[conventions.ATTR_RPC_RESPONSE_STATUS_CODE]).toBe('NO_SUCH_SKU');
  const recorded = JSON.stringify(spans.all().map((s) => [s.name, s.attributes, s.events, s.status]));
  expect(recorded).toContain('Cards.charge');
  expect(recorded).not.toContain('SECRET');
});

test("with redactPayload off, a span has the text of the handler's error", async () => {
  const spans = startTracing();
  const app = await bootTraced({ providers: [Cards], options: { redactPayload: false } });

  await app.get(Publisher).send('cards', { card: '4242' });

  expect((await spans.one('process cards')).status.message).toBe('declined: 4242');
});

test('a span processor that throws costs no message', async () => {
  const fail = () => {
    throw new Error('a faulty processor');
  };
  let starts = 0;
  const onStart = () => (++starts % 2 === 0 ? fail() : undefined);
  startTracing({ onStart, onEnd: fail, forceFlush: async () => {}, shutdown: async () => {} });
  const app = await bootTraced();
  const seen: number[] = [];
  await app.get(Consumers).subscribe<number>({ queue: 'jobs', prefetch: 1 }, (job) => void seen.push(job));

  await Promise.all([1, 2, 3, 4].map((job) => app.get(Publisher).send('jobs', job)));

  await expect.poll(() => seen).toEqual([1, 2, 3, 4]);
});

test('a message whose headers leave no room is sent without its trace', async () => {
  startTracing();
  const [app, raw] = [await bootTraced(), await rawClient()];
  await raw.declareQueue('jobs');

  await app.get(Publisher).send('jobs', 1, { headers: { big: 'x'.repeat(64_490) } });

  expect(Object.keys((await raw.take('jobs')).headers)).toEqual(['big']);
});

test('without the module, or without an SDK, messages gain no header', async () => {
  const [noSdk, noModule, raw] = [await bootTraced(), await bootApp(), await rawClient()];
  await raw.declareQueue('jobs');

  await noSdk.get(Publisher).send('jobs', 1);
  const spans = startTracing();
  await noModule.get(Publisher).send('jobs', 2);

  expect((await raw.takeMany('jobs', 2)).map(({ headers }) => headers)).toEqual([{}, {}]);
  expect(spans.all()).toEqual([]);
});

test('importing the module twice gives one span a message', async () => {
  const spans = startTracing();
  const app = await bootApp({ imports: [RabbitTelemetryModule, RabbitTelemetryModule.forRoot()] });

  await app.get(Publisher).emit(OrderCreated, { total: 1 });

  await until(() => spans.all().length);
  expect(spans.all()).toHaveLength(1);
});

test('boot fails with the remedy when there is no connection, or an option is wrong', async () => {
  await expect(bootModule({ imports: [RabbitTelemetryModule] })).rejects.toThrow(
    'import RabbitModule.forRoot',
  );
  const wrong = RabbitTelemetryModule.forRoot({ meterProvider: {} as never });
  await expect(bootApp({ imports: [wrong] })).rejects.toThrow('meterProvider must be a MeterProvider');
});

test('only a span for a temporary queue says that its destination is temporary', async () => {
  const spans = startTracing();
  class Caches {
    @EventHandler(OrderCreated, { broadcast: true })
    forget() {}

    @Consumer({ queue: 'jobs' })
    work() {}
  }
  const publisher = (await bootTraced({ providers: [Caches] })).get(Publisher);

  await publisher.emit(OrderCreated, { total: 1 });
  await publisher.send('jobs', 1);
  await publisher.send('amq.gen-JzTY20BRgKO', 1, { mandatory: false });

  await until(() => spans.all().length === 5);
  const temporary = spans
    .all()
    .filter(({ attributes }) => attributes[conventions.ATTR_MESSAGING_DESTINATION_TEMPORARY]);
  expect(temporary.map(({ name }) => name).sort()).toEqual(['process (anonymous)', 'publish (anonymous)']);
});
