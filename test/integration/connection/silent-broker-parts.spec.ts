import { Injectable } from '@nestjs/common';
import { Consumer, EventHandler, MessageContext, Publisher, RabbitMonitor } from 'nestjs-warren';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { bootApp, type Broker, rawClient, startBroker, startProxy, until } from '../../support/index.js';
import { TestClock } from '../../support/test-clock.js';

const HOUR_MS = 3_600_000;

let broker: Broker;
beforeAll(async () => {
  broker = await startBroker({ log: () => {}, inMemory: true });
});
afterAll(() => broker.close());

@Injectable()
class Handlers {
  readonly seen: string[] = [];

  @Consumer({ queue: 'jobs', retry: { delaysMs: [100] } })
  job(name: string, ctx: MessageContext) {
    if (ctx.attempt === 1) throw new Error('not yet');
    this.seen.push(name);
  }

  @EventHandler({ exchange: 'orders', pattern: 'paid' })
  event(name: string) {
    this.seen.push(name);
  }

  @Consumer({ queue: 'frozen', queueOptions: { type: 'classic' } })
  frozen(name: string) {
    this.seen.push(name);
  }
}

test('after a reconnect, a queue that does not answer holds up only the messages for it', async () => {
  const proxy = await startProxy(broker.url);
  const options = { url: proxy.url, connectTimeoutMs: 600_000 };
  const clock = new TestClock();
  const app = await bootApp({ providers: [Handlers], options, clock });
  const [publisher, { seen }, monitor] = [app.get(Publisher), app.get(Handlers), app.get(RabbitMonitor)];
  // A suspended queue is as silent as one whose node is down.
  const frozen = (verb: string) =>
    broker.ctl(
      'eval',
      `{ok, Q} = rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, <<"frozen">>)), sys:${verb}(amqqueue:get_pid(Q)).`,
    );

  await frozen('suspend');
  proxy.refuse();
  await until(() => Object.values(monitor.health().rabbitmq.connections).every((state) => state === 'down'));
  const held = publisher.send('frozen', 'held', { timeoutMs: 100_000 });
  const doomed = publisher.send('frozen', 'doomed', { timeoutMs: 3000 }).catch((error: unknown) => error);
  await proxy.resume();
  await Promise.all([publisher.send('jobs', 'retried job'), publisher.publish('orders', 'paid', 'event')]);

  await expect.poll(() => seen.toSorted()).toEqual(['event', 'retried job']);
  expect(await clock.hurry(10, doomed)).toMatchObject({ code: 'TIMEOUT', maybeDelivered: false });
  await frozen('resume');
  await held;
  await expect.poll(() => seen.slice(2)).toEqual(['held']);
});

test('a channel whose confirms stop is replaced, for publishes and for retries', async () => {
  const options = { url: broker.url, connectTimeoutMs: HOUR_MS, publisher: { timeoutMs: HOUR_MS } };
  const clock = new TestClock();
  const app = await bootApp({ providers: [Handlers], options, clock });
  const [publisher, { seen }] = [app.get(Publisher), app.get(Handlers)];
  // The first message of each kind goes on a channel of its own, and the next ones on the shared channels.
  for (const name of ['first', 'second']) {
    await publisher.send('jobs', name);
    await until(() => seen.includes(name));
  }

  await broker.ctl(
    'eval',
    '[sys:suspend(C) || C <- rabbit_channel:list(), rabbit_channel:info(C, [confirm]) =:= [{confirm, true}]].',
  );
  await clock.hurry(5, publisher.send('jobs', 'third'));

  await clock.hurry(
    5,
    until(() => seen.includes('third'), 60_000),
  );
  expect(app.logs.matching('its channel is replaced').length).toBeGreaterThanOrEqual(2);
});

test('a stall of the whole connection makes no duplicate', async () => {
  const proxy = await startProxy();
  const clock = new TestClock();
  const app = await bootApp({ options: { url: proxy.url }, clock });
  const [publisher, raw] = [app.get(Publisher), await rawClient()];
  await raw.declareQueue('inbox');
  for (const name of ['first', 'second']) await publisher.send('inbox', name);

  proxy.stall();
  const stalled = publisher.send('inbox', 'stalled', { timeoutMs: HOUR_MS });
  await expect(clock.hurry(20, publisher.send('inbox', 'late', { timeoutMs: 8000 }))).rejects.toMatchObject({
    code: 'TIMEOUT',
  });
  await proxy.resume();
  await stalled;
  await publisher.send('inbox', 'last');

  const texts = (await raw.takeMany('inbox', 5)).map(({ text }) => text);
  expect(texts).toEqual(['first', 'second', 'stalled', 'late', 'last']);
});
