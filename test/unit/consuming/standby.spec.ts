import { Consumer, type ConsumerOptions, RabbitMonitor } from 'nestjs-warren';
import { TestBroker } from 'nestjs-warren/testing';
import { expect, test } from 'vitest';
import { boot, fail } from '../../support/memory-app.js';

const ids = (count: number) => Array.from({ length: count }, (_, id) => id);

async function instances(options: ConsumerOptions = {}, handle: (id: number) => unknown = () => {}) {
  const broker = new TestBroker({ delays: 'frozen', idleTimeoutMs: 30_000 });
  const start = async () => {
    const handled: number[] = [];
    class Ledger {
      @Consumer({ queue: 'ledger', orderBy: () => 'key', ...options })
      post(id: number) {
        handled.push(id);
        return handle(id);
      }
    }
    const booted = await boot({ providers: [Ledger] }, broker);
    return { ...booted, handled, state: () => booted.app.get(RabbitMonitor).status().consumers[0]!.state };
  };
  const [first, second] = [await start(), await start()];
  const send = async (count: number) => {
    await Promise.all(ids(count).map((id) => second.publisher.send('ledger', id)));
    await broker.idle();
  };
  return { broker, first, second, start, send };
}

test('one instance handles an ordered queue, and the other takes over when that one closes', async () => {
  const { broker, first, second, send } = await instances();
  await send(5);
  await broker.skipDelays();
  expect([first.handled, second.handled, second.state()]).toEqual([ids(5), [], 'standby']);

  await first.app.close();
  await send(3);
  expect([second.handled, second.state()]).toEqual([ids(3), 'consuming']);
});

test('a paused standby never takes over, and takes a vacant queue when it is resumed', async () => {
  const { first, second, send } = await instances();
  await second.consumers.pause('ledger');
  await first.consumers.stop('ledger');
  await send(2);
  expect([second.handled, second.state()]).toEqual([[], 'paused']);

  await second.consumers.resume('ledger');
  await first.consumers.resume('ledger');
  expect([first.state(), second.state()]).toEqual(['standby', 'consuming']);
});

test('one instance is active after an outage of the broker', async () => {
  const { broker, first, second } = await instances();
  await broker.disconnect();
  expect([first.state(), second.state()]).toEqual(['down', 'down']);
  await broker.reconnect();
  expect([first.state(), second.state()].toSorted()).toEqual(['consuming', 'standby']);
});

test('a paused instance keeps the queue from the standby until its timed-out call has returned', async () => {
  let finish!: () => void;
  const hung = new Promise<void>((resolve) => (finish = resolve));
  const options = { timeoutMs: 20, retry: { maxAttempts: 1 } };
  const { broker, first, second, send } = await instances(options, (id) => id === 0 && hung);
  await send(1);
  await first.consumers.pause('ledger');
  await second.publisher.send('ledger', 1);
  await broker.idle();
  expect(second.handled).toEqual([]);

  finish();
  await expect.poll(() => second.handled).toEqual([1]);
});

test('an outage that opens the breaker of one standby after another keeps the order', async () => {
  let isDown = true;
  const done: number[] = [];
  const options = { orderBy: (id: number) => id % 5, circuitBreaker: { failures: 3, cooldownMs: 30_000 } };
  const { broker, start, send } = await instances(options, (id) => (isDown ? fail() : void done.push(id)));
  for (const _ of ids(10)) await start();
  await send(100);
  await broker.advance(120_000);

  isDown = false;
  await broker.advance(60_000);

  expect(done.toSorted((a, b) => (a % 5) - (b % 5))).toEqual(ids(100).toSorted((a, b) => (a % 5) - (b % 5)));
});

test.each([
  ["orderScope: 'instance'", { orderScope: 'instance' }],
  ['a stream', { offset: 'first' }],
] as const)('all instances consume with %s', async (_, options) => {
  const { first, second, send } = await instances(options);
  await send(4);
  expect([first.handled.length > 0, second.handled.length > 0]).toEqual([true, true]);
});

test('two subscriptions of one app take turns as two instances do', async () => {
  const { app, consumers } = await boot();
  const subscribe = (name: string) =>
    consumers.subscribe({ queue: 'ledger', name, orderBy: () => 1 }, () => {});
  await Promise.all([subscribe('a'), subscribe('b')]);
  const states = app
    .get(RabbitMonitor)
    .status()
    .consumers.map(({ state }) => state);
  expect(states.toSorted()).toEqual(['consuming', 'standby']);
});

test.each([
  [{ orderBy: undefined, orderScope: 'queue' }, 'orderScope says where orderBy holds'],
  [{ orderScope: 'cluster' }, 'orderScope must be'],
  [{ queueOptions: { autoDelete: true } }, 'would delete the autoDelete queue "ledger"'],
])('boot refuses %o', async (options, text) => {
  await expect(instances(options as ConsumerOptions)).rejects.toThrow(text);
});
