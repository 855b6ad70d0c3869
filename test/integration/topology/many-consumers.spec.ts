import { setImmediate } from 'node:timers/promises';
import { RabbitMonitor } from 'nestjs-warren';
import { expect, onTestFinished, test, vi } from 'vitest';
import { TimedRebinding } from '../../../lib/broker/topology/binding-watch.js';
import { DeclaredSet } from '../../../lib/broker/topology/records.js';
import { rawClient, testVhost, until } from '../../support/index.js';
import { proxiedApp } from '../../support/watched-app.js';

const CONSUMERS = 60;
const KEYS = 5;

async function boot() {
  // A poll for deleted exchanges would add to the bindings that these tests count.
  vi.spyOn(TimedRebinding.prototype, 'repeat').mockReturnValue(() => {});
  const app = await proxiedApp({ recovery: { initialMs: 5 } });
  const handled: string[] = [];
  const subscribe = (n: number) =>
    app.consumers.subscribe(
      {
        queue: `q${n}`,
        queueOptions: { type: 'classic' },
        poison: 'drop',
        bindings: [
          { exchange: 'feed', routingKeys: Array.from({ length: KEYS }, (_, key) => `k${n}.${key}`) },
        ],
      },
      () => void handled.push(`q${n}`),
    );
  const count = (method: string) => app.wire.sent.filter((sent) => sent.method === method).length;
  return {
    ...app,
    handled,
    count,
    subscribeAll: () => Promise.all(Array.from({ length: CONSUMERS }, (_, n) => subscribe(n))),
  };
}

test('the work for consumers on one exchange grows with their number, at the start and in recovery', async () => {
  const { subscribeAll, reconnect, count } = await boot();
  const lookups = vi.spyOn(DeclaredSet.prototype, 'isDone');
  onTestFinished(() => lookups.mockRestore());

  await subscribeAll();
  const opened = count('channel.open');
  await reconnect();

  expect(count('queue.bind')).toBe(2 * CONSUMERS * KEYS);
  // One for each consumer, and a few that all the declarations share.
  expect(opened).toBeLessThan(2 * CONSUMERS);
  // Were each consumer to look at the bindings of all, this would be at least 60 for each binding.
  expect(lookups.mock.calls.length / (CONSUMERS * KEYS)).toBeLessThan(20);
});

test("resuming a consumer binds only its own keys, and everyone's when the exchange was deleted", async () => {
  const { subscribeAll, consumers, publisher, count, handled } = await boot();
  await subscribeAll();
  const before = count('queue.bind');

  await consumers.pause('q0');
  await consumers.resume('q0');
  expect(count('queue.bind') - before).toBe(KEYS);

  await consumers.pause('q0');
  await (await (await rawClient()).channel()).deleteExchange('feed');
  await consumers.resume('q0');

  const bindings = await (await testVhost()).bindings();
  expect(bindings.filter(({ source }) => source === 'feed')).toHaveLength(CONSUMERS * KEYS);
  await publisher.publish('feed', 'k7.1', 1);
  await until(() => handled.includes('q7'));
});

test('a burst of subscribes lets the event loop turn, and a stop right behind it reaches them all', async () => {
  const { subscribeAll, consumers, app } = await boot();
  const states = () =>
    app
      .get(RabbitMonitor)
      .status()
      .consumers.map(({ state }) => state);

  const subscribed = subscribeAll();
  const stopped = consumers.stop();
  await setImmediate();
  expect(states().length).toBeLessThan(CONSUMERS);

  await Promise.all([subscribed, stopped]);
  expect(states()).toEqual(Array.from({ length: CONSUMERS }, () => 'paused'));
});
