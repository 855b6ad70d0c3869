import assert from 'node:assert/strict';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import {
  type CallOptions,
  getRabbitToken,
  Outcome,
  type PoisonImportOptions,
  type PoisonOptions,
  type PoisonReplayOptions,
  type PublishItem,
  type PublishOptions,
  type PullOptions,
  RabbitAdmin,
  RabbitError,
  type SendOptions,
  type StreamOptions,
  type SubscribeOptions,
} from 'nestjs-warren';
import { RabbitTelemetryModule, type RabbitTelemetryOptions } from 'nestjs-warren/telemetry';
import { lastValueFrom, map, toArray } from 'rxjs';
import { Countdown, Jobs, Laps, Placed, Price, Readings } from './contracts.js';
import { eventually } from './eventually.js';
import { describeNotice, HTTP_STATUS, trafficLights } from './readers.js';
import { seen, Services, ShopModule } from './shop.module.js';

const sees = (...lines: string[]) => eventually(() => lines.every((line) => seen.includes(line)));

async function publishes({ publisher }: Services) {
  const delayed: SendOptions = { delayMs: 100 };
  const labelled: PublishOptions = { contentType: 'text/csv', headers: { tenant: 'acme' } };
  for (const action of ['retry', 'republish', 'requeue', 'reject', 'poison'] as const)
    await publisher.send(Jobs, { action });
  await publisher.send(Jobs, { action: 'ack' }, delayed);
  await publisher.send(Laps, { seconds: 61n });
  await publisher.publish('logs', 'auth.login', ['a', 'b'], labelled);
  await publisher.publish('logs', 'auth.login', [], { headers: { tenant: 'banned' } });
  await publisher.transaction((tx) => tx.emit(Placed, { id: 'in-transaction' }));
  assert.equal((await publisher.emit(Placed, { id: 'plain' }, { messageId: 'm1' })).messageId, 'm1');
  const items: PublishItem[] = [1, 2].map((payload) => ({
    exchange: '',
    routingKey: Readings.name,
    payload,
  }));
  const { confirmed, failed } = await publisher.publishAll(items);
  assert.deepEqual([confirmed, failed], [2, 0]);

  await sees('ack 1', 'retry 2', 'republish 2', 'reject 1', 'poison 1', 'lap 61', 'readings 1,2');
  await sees('placed plain', 'placed in-transaction', 'audit ["a","b"] acme auth.login made-here');
  await eventually(() => seen.filter((line) => line === 'requeue 1').length === 2);
  const error: unknown = await publisher.send('nowhere', 1).catch((error: unknown) => error);
  assert.ok(error instanceof RabbitError);
  assert.deepEqual([error.code, error.maybeDelivered, HTTP_STATUS[error.code]], ['UNROUTABLE', false, 502]);
}

async function calls({ rpc }: Services) {
  const patient: CallOptions = { timeoutMs: 60_000 };
  assert.equal(await rpc.call(Price, 'hay', patient).pipe(map((price) => price * 2)), 8);
  assert.deepEqual(await lastValueFrom(rpc.stream(Countdown, 3, patient).pipe(toArray())), [3, 2, 1]);
  await assert.rejects(rpc.call(Price, 'gold', patient), {
    code: 'REMOTE_ERROR',
    remote: { code: 'UNKNOWN_SKU', message: 'not sold here', details: { sku: 'gold' } },
  });
  await assert.rejects(rpc.call('nobody', 1), { code: 'NO_RESPONDER' });
}

async function consumesAtRunTime({ consumers, publisher, monitor }: Services) {
  const pulling: PullOptions = { timeoutMs: 60_000 };
  await publisher.send('inbox', 'pulled');
  const pulled = await eventually(() => consumers.pull<string>('inbox', pulling));
  assert.equal(pulled.payload, 'pulled');
  await pulled.settle();

  const streaming: StreamOptions = { prefetch: 1 };
  await publisher.send('inbox', 'streamed');
  for await (const { payload, settle } of consumers.stream<string>('inbox', streaming)) {
    assert.equal(payload, 'streamed');
    await settle(Outcome.ack());
    break;
  }

  const subscribing: SubscribeOptions<string> = { queue: 'notes', name: 'notes' };
  const handle = await consumers.subscribe(subscribing, (payload) => void seen.push(payload));
  await consumers.pause(handle.name);
  assert.equal(trafficLights(monitor.health().rabbitmq).filter((light) => light === 'amber').length, 1);
  await publisher.send('notes', 'subscribed');
  await consumers.resume(handle.name);
  await sees('subscribed');
  await handle.close();
  assert.deepEqual([...new Set(trafficLights(monitor.health('bus').bus))], ['green']);
}

async function tendsPoison({ poison, consumers, admin }: Services) {
  const chosen: PoisonOptions = { reason: 'handler', limit: 10 };
  const paced: PoisonReplayOptions = { ratePerSecond: 100 };
  const forReal: PoisonImportOptions = { dryRun: false };
  for (const queue of ['jobs.poison', 'audit.poison'])
    await eventually(async () => (await admin.checkQueue(queue))?.messageCount === 1);
  await consumers.stop('jobs');

  const lines: string[] = [];
  assert.equal((await poison.list('audit')).groups[0]?.reason, 'denied');
  assert.equal((await poison.show('jobs', chosen)).messages[0]?.error, 'as asked');
  assert.equal((await poison.export('jobs', (line) => lines.push(line))).count, 1);
  assert.equal((await poison.purge('jobs')).count, 1);
  assert.equal((await poison.import('jobs', lines, forReal)).count, 1);
  assert.equal((await poison.replay('jobs', paced)).count, 1);
}

async function administers({ admin, publisher }: Services) {
  const binding = { exchange: 'scratch', queue: 'scratch', routingKey: 'a' };
  await admin.declareExchange('scratch', { type: 'direct' });
  assert.equal((await admin.declareQueue('scratch', { type: 'classic' })).messageCount, 0);
  await admin.bind(binding);
  await publisher.publish('scratch', 'a', 1);
  assert.equal(await admin.purgeQueue('scratch'), 1);
  await admin.unbind(binding);
  assert.equal(await admin.deleteQueue('scratch'), 0);
  await admin.deleteExchange('scratch');
  assert.equal(await admin.checkExchange('scratch'), false);
  const { name } = await admin.declareTemporaryQueue();
  assert.notEqual(name, '');
  assert.equal((await admin.withChannel((channel) => channel.checkQueue('inbox'))).queue, 'inbox');
}

export async function runOnABroker() {
  const spans = new InMemorySpanExporter();
  const telemetry: RabbitTelemetryOptions = {
    tracerProvider: new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(spans)] }),
  };
  @Module({ imports: [ShopModule, RabbitTelemetryModule.forRoot(telemetry)] })
  class TracedShop {}

  const app = await NestFactory.createApplicationContext(TracedShop, { logger: false, abortOnError: false });
  const services = app.get(Services);
  assert.equal(app.get(getRabbitToken(RabbitAdmin, 'office')), services.admin);
  services.monitor.notices$.subscribe((notice) => seen.push(describeNotice(notice)));

  for (const step of [publishes, calls, consumesAtRunTime, tendsPoison, administers]) await step(services);
  await sees('jobs republished after attempt 1', 'jobs parked: as asked, true');
  await app.close();
  assert.ok(spans.getFinishedSpans().some(({ name }) => name === 'process jobs'));
}
