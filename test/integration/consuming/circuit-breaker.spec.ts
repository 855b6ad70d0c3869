import { type RabbitNotice, RpcError, RpcHandler, type SubscribeOptions } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { rawClient, until } from '../../support/index.js';
import { errorOf, fail, recorder } from '../../support/recorder.js';
import { proxiedApp, watchedApp } from '../../support/watched-app.js';
import { TestClock } from '../../support/test-clock.js';

const range = (count: number) => Array.from({ length: count }, (_, index) => index);
const COOLDOWN_MS = 50;
const circuitBreaker = { failures: 5, cooldownMs: COOLDOWN_MS };
const options = { queue: 'mails', circuitBreaker, retry: { maxAttempts: 3, delaysMs: [20] } };

/** A queue as RabbitMQ 4 makes it, which drops a message after 20 redeliveries. */
async function fill(count: number) {
  const raw = await rawClient();
  await raw.declareQueue('mails', { arguments: { 'x-queue-type': 'quorum', 'x-delivery-limit': 20 } });
  await Promise.all(range(count).map((id) => raw.send('mails', id, { messageId: `m${id}` })));
  return raw;
}

/** A mail service that is down at first. */
function mailService(isBad: (id: number) => boolean = () => false) {
  const service = {
    isUp: false,
    failures: [] as { id: number; at: number }[],
    sent: [] as number[],
    send: async (id: number) => {
      if (service.isUp && !isBad(id)) return void service.sent.push(id);
      service.failures.push({ id, at: performance.now() });
      fail('the mail service is down');
    },
    failsAnother: (count: number) => {
      const wanted = service.failures.length + count;
      return until(() => service.failures.length >= wanted, 60_000);
    },
  };
  return service;
}

test('5,000 messages ride out a long outage, a reconnect and a restart, and none is parked', async () => {
  const raw = await fill(5000);
  const service = mailService();
  const first = await proxiedApp();
  const activity: RabbitNotice[] = [];
  first.monitor.notices$.subscribe((one) => one.type.startsWith('circuit') && activity.push(one));
  await first.consumers.subscribe(options, service.send);
  await until(() => activity.length === 1);
  await service.failsAnother(1);

  const before = service.failures.length;
  const states = new Set<string>();
  await until(() => {
    const { status, consumers } = first.health();
    states.add(`${status} ${consumers[0]?.circuit}`);
    return service.failures.length >= before + 100;
  }, 60_000);
  const probes = service.failures.slice(before);
  expect([...states]).toEqual(['up open']);
  // No round has more than 32 probes, so any 33 span a cooldown.
  const spans = probes.slice(32).map(({ at }, index) => at - probes[index]!.at);
  expect(Math.min(...spans)).toBeGreaterThanOrEqual(COOLDOWN_MS - 1);
  expect(new Set(probes.map(({ id }) => id)).size).toBe(probes.length);
  expect(first.app.logs.lines('warn', 'error')).toHaveLength(circuitBreaker.failures + 1);
  expect(activity).toMatchObject([
    { type: 'circuit-opened', queue: 'mails', error: 'the mail service is down' },
  ]);

  await first.reconnect();
  await service.failsAnother(2);
  await first.app.close();
  const second = await watchedApp();
  await second.consumers.subscribe(options, service.send);
  await until(() => second.health().consumers[0]?.circuit === 'open');
  service.isUp = true;

  await until(() => new Set(service.sent).size === 5000, 90_000);
  expect(await raw.depth('mails.poison')).toBe(0);
  expect(second.health().consumers).toMatchObject([{ state: 'consuming', circuit: 'closed' }]);
  expect(second.app.logs.matching('is closed again')).toHaveLength(1);
}, 240_000);

test('order holds through more cooldowns than the delivery limit, and the first message keeps its last attempt', async () => {
  const raw = await fill(40);
  const service = mailService();
  const { consumers, reconnect } = await proxiedApp();
  const ordered = { ...options, circuitBreaker: { cooldownMs: 20 }, orderBy: () => 'key' };
  await consumers.subscribe(ordered, service.send);

  await service.failsAnother(25);
  await reconnect();
  await service.failsAnother(5);
  service.isUp = true;

  await expect.poll(() => service.sent).toEqual(range(40));
  expect(new Set(service.failures.map(({ id }) => id))).toEqual(new Set([0]));
  expect(await raw.depth('mails.poison')).toBe(0);
});

describe('a bad message cannot keep the breaker open', () => {
  test.each<[string, Partial<SubscribeOptions>]>([
    ['probes take the next message', { concurrency: 1 }],
    ['with orderBy, its probes run out', { orderBy: () => 'key' }],
  ])('%s', async (_, style) => {
    const raw = await fill(10);
    const service = mailService((id) => id === 0);
    service.isUp = true;
    const { consumers } = await watchedApp();
    const touchy = { failures: 1, cooldownMs: 20, maxProbes: 3 };

    await consumers.subscribe({ ...options, circuitBreaker: touchy, ...style }, service.send);

    expect((await raw.take('mails.poison')).json()).toBe(0);
    await expect.poll(() => service.sent.toSorted((a, b) => a - b)).toEqual(range(10).slice(1));
    expect(service.failures.length).toBeLessThanOrEqual(3 + 3 + 1);
  });
});

test('an open breaker has no consumer and leaves every message in the queue', async () => {
  const raw = await fill(50);
  const { consumers, health } = await watchedApp();
  const resting = {
    ...options,
    onError: 'retry',
    circuitBreaker: { failures: 1, cooldownMs: 3_600_000 },
  } as const;

  await consumers.subscribe(resting, mailService().send);

  await until(() => health().consumers[0]?.circuit === 'open');
  await expect
    .poll(async () => [await raw.consumerCount('mails'), await raw.depth('mails')])
    .toEqual([0, 50]);
  expect(health().status).toBe('up');
});

test('an RPC handler answers UNAVAILABLE while its breaker is open, and an RpcError does not open it', async () => {
  let answer = (): unknown => {
    throw new RpcError('NO_SUCH_SKU', 'unknown');
  };
  const breaker = { failures: 2, cooldownMs: 1000 };
  const Server = recorder(
    RpcHandler({ queue: 'prices', concurrency: 1, prefetch: 10, circuitBreaker: breaker }),
    () => answer(),
  );
  const clock = new TestClock();
  const { app, rpc } = await watchedApp({ clock }, [Server]);
  const codes = async (count: number) => {
    const errors = await Promise.all(range(count).map(() => errorOf(rpc.call('prices', 1))));
    return errors.map(({ remote }) => remote?.code);
  };

  expect(await codes(3)).toEqual(['NO_SUCH_SKU', 'NO_SUCH_SKU', 'NO_SUCH_SKU']);
  answer = fail;
  clock.runAt(0);
  expect(await codes(4)).toEqual(['INTERNAL', 'INTERNAL', 'UNAVAILABLE', 'UNAVAILABLE']);
  expect(Server.runs).toHaveLength(5);

  answer = () => 7;
  await clock.advance(breaker.cooldownMs);
  clock.runAt(1);
  expect(await until(() => rpc.call('prices', 1))).toBe(7);
  expect(app.logs.matching('UNAVAILABLE')).toHaveLength(1);
});
