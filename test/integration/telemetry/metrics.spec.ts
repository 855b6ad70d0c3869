import { randomUUID } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import { context, metrics as globalMetrics, propagation, trace } from '@opentelemetry/api';
import type { IAttributesProcessor } from '@opentelemetry/sdk-metrics';
import { AlwaysOffSampler, NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import * as conventions from '@opentelemetry/semantic-conventions/incubating';
import {
  Consumer,
  Consumers,
  defineEvent,
  EventHandler,
  type MessageHeaders,
  Outcome,
  PoisonQueues,
  Publisher,
  RabbitMonitor,
  RpcClient,
  RpcHandler,
} from 'nestjs-warren';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { expect, onTestFinished, test } from 'vitest';
import { bootApp, rawClient, startProxy, until } from '../../support/index.js';
import { park } from '../../support/parking.js';
import { bootTraced, startMetrics } from '../../support/telemetry.js';

const prometheus = (name: string) => name.replaceAll('.', '_');
const SENT = `${prometheus(conventions.METRIC_MESSAGING_CLIENT_SENT_MESSAGES)}_total`;
const CONSUMED = `${prometheus(conventions.METRIC_MESSAGING_CLIENT_CONSUMED_MESSAGES)}_total`;
const CONFIRM_TIME = prometheus(conventions.METRIC_MESSAGING_CLIENT_OPERATION_DURATION);
const HANDLER_TIME = prometheus(conventions.METRIC_MESSAGING_PROCESS_DURATION);
const CALL_TIME = prometheus(conventions.METRIC_RPC_CLIENT_CALL_DURATION);

const Ping = defineEvent<number>('ping', { exchange: 'signals' });

@Injectable()
class Worker {
  @Consumer({ queue: 'jobs', retry: { maxAttempts: 2, delaysMs: [100] } })
  work(job: { kind: string }) {
    if (job.kind === 'broken') throw new TypeError('no');
    return job.kind === 'useless' ? Outcome.poison() : undefined;
  }

  @RpcHandler({ queue: 'slow' })
  async slow(waitMs: number) {
    await new Promise((resolve) => setTimeout(resolve, waitMs));
  }

  @EventHandler({ exchange: 'signals', pattern: '#', broadcast: true })
  hear() {}
}

async function bootMeasured(options = {}) {
  const metrics = await startMetrics();
  const imports = [RabbitTelemetryModule.forRoot({ meterProvider: metrics.meterProvider })];
  const app = await bootApp({ imports, providers: [Worker], options });
  return { ...metrics, app, publisher: app.get(Publisher) };
}

test('a burst is counted in full, and a view sees the baggage of each message that has some', async () => {
  new NodeTracerProvider({ sampler: new AlwaysOffSampler() }).register();
  onTestFinished(() => [trace, context, propagation].forEach((api) => api.disable()));
  const withTenant: IAttributesProcessor = {
    process: (labels, ctx) => ({
      ...labels,
      tenant: propagation.getBaggage(ctx!)?.getEntry('tenant')?.value ?? 'none',
    }),
  };
  const { meterProvider, sum } = await startMetrics([
    { instrumentName: '*.messages', attributesProcessors: [withTenant] },
  ]);
  const app = await bootApp({
    imports: [RabbitTelemetryModule.forRoot({ meterProvider })],
    providers: [Worker],
  });
  const send = (headers?: MessageHeaders) => app.get(Publisher).send('jobs', { kind: 'good' }, { headers });

  await Promise.all(
    Array.from({ length: 60 }, (_, at) => send(at % 3 ? undefined : { baggage: 'tenant=acme' })),
  );

  await expect.poll(() => sum(CONSUMED)).toBe(60);
  for (const name of [SENT, CONSUMED])
    expect([await sum(name, { tenant: 'acme' }), await sum(name, { tenant: 'none' })]).toEqual([20, 40]);
});

test('publishes, outcomes, retries and poison are counted', async () => {
  const { publisher, sum } = await bootMeasured();
  const jobs = { messaging_destination_name: 'jobs' };

  for (const kind of ['good', 'good', 'broken', 'useless']) await publisher.send('jobs', { kind });
  await (await rawClient()).send('jobs', '{');
  await expect(publisher.send('nowhere', 1)).rejects.toThrow();

  await expect.poll(() => sum('warren_messages_poisoned_total', jobs)).toBe(3);
  for (const reason of ['attempts-exhausted', 'handler', 'malformed'])
    expect(await sum('warren_messages_poisoned_total', { warren_poison_reason: reason })).toBe(1);
  expect(await sum('warren_messages_republished_total', { warren_handler: 'Worker.work' })).toBe(1);
  expect(await sum(SENT, jobs)).toBe(4);
  expect(await sum(SENT, { error_type: 'UNROUTABLE' })).toBe(1);
  expect(await sum(`${CONFIRM_TIME}_count`, jobs)).toBe(4);
  expect(await sum(CONSUMED, { warren_outcome: 'ack' })).toBe(2);
  expect(await sum(CONSUMED, { warren_outcome: 'republish', error_type: 'TypeError' })).toBe(1);
  expect(await sum(CONSUMED, { warren_outcome: 'poison' })).toBe(3);
  expect(await sum(`${HANDLER_TIME}_count`, jobs)).toBe(5);
});

test('calls and handlers are timed in seconds', async () => {
  const { app, sum } = await bootMeasured();

  await app.get(RpcClient).call('slow', 120);
  await expect(app.get(RpcClient).call('nobody', 0)).rejects.toThrow();

  for (const [name, labels] of [
    [CALL_TIME, { rpc_method: 'slow' }],
    [HANDLER_TIME, { warren_handler: 'Worker.slow' }],
  ] as const) {
    expect(await sum(`${name}_bucket`, { ...labels, le: '0.1' })).toBe(0);
    expect(await sum(`${name}_bucket`, { ...labels, le: '60' })).toBe(1);
  }
  expect(await sum(`${CALL_TIME}_count`, { error_type: 'NO_RESPONDER' })).toBe(1);
});

test('a gauge shows a failing handler', async () => {
  const { app, publisher, sum } = await bootMeasured();
  await app.get(Consumers).subscribe('mails', () => Promise.reject(new Error('down')));
  expect(await sum('warren_handler_failing')).toBe(0);

  for (let id = 0; id < 10; id++) await publisher.send('mails', id);

  await expect.poll(() => sum('warren_handler_failing')).toBe(1);
});

test('a gauge shows an open circuit breaker', async () => {
  const { app, publisher, sum } = await bootMeasured();
  await app
    .get(Consumers)
    .subscribe({ queue: 'mails', circuitBreaker: { failures: 1 } }, () => Promise.reject(new Error('down')));
  expect(await sum('warren_circuit_open')).toBe(0);

  await publisher.send('mails', 1);

  await expect.poll(() => sum('warren_circuit_open')).toBe(1);
});

test('a gauge shows whether the instance stands by', async () => {
  const { app, sum } = await bootMeasured();
  const subscribe = (name: string) =>
    app.get(Consumers).subscribe({ queue: 'ledger', name, orderBy: () => 1 }, () => {});
  const active = await subscribe('first');
  await subscribe('second');
  expect(await sum('warren_consumer_standby')).toBe(1);

  await active.close();

  await expect.poll(() => sum('warren_consumer_standby')).toBe(0);
});

test('the gauges and the reconnect counter follow an outage', async () => {
  const proxy = await startProxy();
  const { app, publisher, sum } = await bootMeasured({ url: proxy.url, recovery: { maxMs: 200 } });
  let isStuck = true;
  await app
    .get(Consumers)
    .subscribe('stuck', (_, { signal }) =>
      isStuck ? new Promise((resolve) => signal.addEventListener('abort', resolve)) : undefined,
    );
  const gauges = () =>
    Promise.all(['warren_up', 'warren_messages_in_flight', 'warren_messages_buffered'].map((n) => sum(n)));

  await Promise.all([1, 2].map((job) => publisher.send('stuck', job)));
  await expect.poll(gauges).toEqual([1, 2, 0]);
  expect(await sum('warren_reconnects_total')).toBe(0);

  isStuck = false;
  proxy.refuse();
  proxy.cut();
  await until(() => app.get(RabbitMonitor).health().rabbitmq.connections.publishing === 'down');
  const sent = Promise.all([3, 4, 5].map((job) => publisher.send('stuck', job)));
  await expect.poll(gauges).toEqual([0, 0, 3]);
  expect(await sum(CONSUMED, { warren_outcome: 'lost' })).toBe(2);

  await proxy.resume();
  await sent;
  await expect.poll(gauges).toEqual([1, 0, 0]);
  await expect.poll(() => sum('warren_reconnects_total')).toBe(2);
});

test('no label holds a routing key, a reply address or a server-named queue', async () => {
  const { publisher, scrape, series, sum } = await bootMeasured();

  await publisher.emit(Ping, 1);
  for (let user = 0; user < 20; user++) await publisher.publish('signals', `user.${user}`, 1);
  for (const address of ['amq.gen-JzTY20BRgKO', `replies.${randomUUID()}`])
    await publisher.send(address, 1, { mandatory: false });

  await expect.poll(() => sum(CONSUMED, { messaging_destination_name: '(anonymous)' })).toBe(21);
  const destinations = (await series(SENT)).map((line) => /destination_name="(.*?)"/.exec(line)![1]!);
  expect(destinations.sort()).toEqual(['(anonymous)', 'signals', 'signals:ping']);
  expect(await scrape()).not.toMatch(/amq\.|user\.|replies\./);
});

test('past 200 destinations, the rest share one series', async () => {
  const { publisher, series, sum } = await bootMeasured();

  await Promise.all(
    Array.from({ length: 250 }, (_, n) => publisher.send(`user.${n}`, 1, { mandatory: false })),
  );

  expect(await series(SENT)).toHaveLength(201);
  expect(await sum(SENT, { messaging_destination_name: '(other)' })).toBe(50);
});

test('a plain import uses the global meter provider', async () => {
  const { meterProvider, sum } = await startMetrics();
  globalMetrics.setGlobalMeterProvider(meterProvider);
  onTestFinished(() => globalMetrics.disable());

  await (await bootTraced()).get(Publisher).emit(Ping, 1);

  expect(await sum(SENT, { warren_connection: 'default' })).toBe(1);
});

test('the counters of each handler exist at 0, and a failure raises one of those series', async () => {
  const { publisher, series, sum } = await bootMeasured();
  const jobs = { messaging_destination_name: 'jobs' };
  const poisoned = 'warren_messages_poisoned_total';
  const before = await series(poisoned, jobs);

  for (const name of [poisoned, 'warren_messages_republished_total', CONSUMED])
    expect(await sum(name, jobs)).toBe(0);
  await publisher.send('jobs', { kind: 'broken' });
  await (await rawClient()).send('jobs', '{');

  await expect.poll(() => sum(poisoned, jobs)).toBe(2);
  expect(await series(poisoned, jobs)).toHaveLength(before.length);
  expect(await sum(SENT, { server_address: '127.0.0.1' })).toBe(1);
});

test('a gauge shows deferred messages, which count as ready too', async () => {
  const { app, sum } = await bootMeasured();
  const [consumers, raw] = [app.get(Consumers), await rawClient()];
  await consumers.subscribe({ queue: 'turns', fairBy: () => 'key' }, () => {});
  await until(() => raw.consumerCount('turns.deferred.7').catch(() => 0));
  await consumers.stop('turns');

  for (const queue of ['turns', 'turns.deferred.0', 'turns.deferred.5']) await raw.send(queue, {});

  const depthOf = (kind: string) => sum(`warren_messages_${kind}`, { messaging_destination_name: 'turns' });
  await expect.poll(() => Promise.all(['ready', 'deferred'].map(depthOf))).toEqual([3, 2]);
});

test('gauges show ready, waiting and parked messages, and a paced replay does not clear them', async () => {
  const { app, publisher, sum } = await bootMeasured();
  const jobs = { messaging_destination_name: 'jobs' };
  const depths = () =>
    Promise.all(['ready', 'waiting', 'parked'].map((n) => sum(`warren_messages_${n}`, jobs)));
  await expect.poll(depths).toEqual([0, 0, 0]);
  await app.get(Consumers).pause('Worker.work');

  await publisher.send('jobs', { kind: 'good' }, { delayMs: 600_000 });
  const raw = await rawClient();
  await park(raw, ['a', 'b']);
  await expect.poll(depths).toEqual([0, 1, 2]);
  const stop = new AbortController();
  const replay = app.get(PoisonQueues).replay('jobs', { ratePerSecond: 0.01, signal: stop.signal });

  await until(async () => (await raw.depth('jobs.poison')) === 0);
  await expect.poll(depths).toEqual([1, 1, 1]);
  stop.abort();
  await expect(replay).rejects.toMatchObject({ code: 'ABORTED' });
});
