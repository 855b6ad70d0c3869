import { MessageContext, Outcome, RabbitMonitor } from 'nestjs-warren';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { boot, Emails, fail, GetPrice, Orders, payloads, Shop } from '../../support/memory-app.js';

describe('idle', () => {
  test('it waits for a schema that takes its time', async () => {
    const { broker, consumers } = await boot();
    const payload = z.number().refine(() => new Promise((resolve) => setTimeout(resolve, 50, true)));
    await consumers.subscribe({ queue: 'jobs', payload }, () => undefined);

    expect(await broker.deliver('jobs', 1)).toHaveLength(1);
  });

  test('it names the handler that never ends', async () => {
    const { broker, consumers } = await boot({ options: { shutdownTimeoutMs: 0 } }, { idleTimeoutMs: 200 });
    await consumers.subscribe({ queue: 'jobs', name: 'stuck' }, () => new Promise(() => {}));

    await expect(broker.deliver('jobs', 1)).rejects.toThrow('idleTimeoutMs (200): stuck is still running');
  });

  test('it works under fake timers', async () => {
    const { broker, consumers } = await boot();
    await consumers.subscribe('jobs', (_, { attempt }) => (attempt === 1 ? fail() : undefined));
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());

    await broker.deliver('jobs', 1);
    await broker.skipDelays();

    expect(broker.handled().map(({ outcome }) => outcome)).toEqual(['republish', 'ack']);
  });
});

describe('delays', () => {
  test.each(['real', 'frozen'] as const)(
    'skipDelays runs all the retries at once, with %s delays',
    async (delays) => {
      const { broker } = await boot(
        { providers: [Shop], options: { consumers: { retry: { delaysMs: [3_600_000] } } } },
        { delays },
      );

      await broker.deliver(Orders, { sku: 'tea' });
      expect(broker.handled()).toMatchObject([{ outcome: 'republish', error: { code: 'NO_RESPONDER' } }]);
      await broker.skipDelays();

      expect(broker.handled().map(({ attempt }) => attempt)).toEqual([1, 2, 3, 4, 5]);
      expect(broker.poisoned(Orders)).toMatchObject([{ reason: 'attempts-exhausted', attempt: 5 }]);
    },
  );

  test.each(['republish', 'retry'] as const)('advance ends each delay of %s on time', async (onError) => {
    const { broker, consumers } = await boot();
    await consumers.subscribe({ queue: 'jobs', onError }, fail);
    await broker.deliver('jobs', 1);

    const attempts: number[] = [];
    for (const durationMs of [999, 1, 4999, 30_001]) {
      await broker.advance(durationMs);
      attempts.push(broker.handled().length);
    }

    expect(attempts).toEqual([1, 2, 2, 4]);
  });

  test.each(['republish', 'retry'] as const)('real delays of %s pass by themselves', async (onError) => {
    const { broker, consumers } = await boot({}, { delays: 'real' });
    await consumers.subscribe({ queue: 'jobs', onError, retry: { maxAttempts: 3, delaysMs: [100] } }, fail);

    await broker.deliver('jobs', 1);

    await expect.poll(() => broker.poisoned()).toMatchObject([{ attempt: 3 }]);
  });

  test('messages that wait behind a retry in place do not keep the app busy', async () => {
    const { broker, consumers } = await boot();
    const handle = (job: number, ctx: MessageContext) =>
      job === 1 && ctx.attempt === 1 ? fail() : undefined;
    await consumers.subscribe({ queue: 'jobs', orderBy: () => 'same' }, handle);

    await broker.deliver('jobs', 1);
    expect(await broker.deliver('jobs', 2)).toEqual([]);
    await broker.skipDelays();

    expect(payloads(broker.handled())).toEqual([1, 1, 2]);
  });

  test('a delayed send and the wait of a batch are delays too', async () => {
    const { broker, consumers, publisher } = await boot();
    const batches: unknown[] = [];
    await consumers.subscribe(
      { queue: 'rows', batch: { size: 10, waitMs: 60_000 } },
      (rows) => void batches.push(rows),
    );

    await publisher.send('rows', 3, { delayMs: 86_400_000 });
    for (const row of [1, 2]) await broker.deliver('rows', row);
    expect(batches).toEqual([]);
    await broker.skipDelays();

    expect(batches).toEqual([[1, 2], [3]]);
  });

  test('skipDelays carries a thousand messages through their retries', async () => {
    const { broker, consumers, publisher } = await boot({}, { delays: 'real' });
    await consumers.subscribe({ queue: 'jobs', retry: { maxAttempts: 2, delaysMs: [3_600_000] } }, () =>
      Outcome.republish(),
    );
    await Promise.all(Array.from({ length: 1000 }, (_, job) => publisher.send('jobs', job)));

    await broker.skipDelays();

    expect(broker.poisoned()).toHaveLength(1000);
  });

  test('skipDelays gives up on a message that is requeued for ever', async () => {
    const { broker, consumers } = await boot();
    await consumers.subscribe('jobs', () => Outcome.requeue());
    await broker.deliver('jobs', 1);

    await expect(broker.skipDelays()).rejects.toThrow('retried without end');
  });
});

describe('an outage', () => {
  test('health goes down, publishes wait, and all catches up afterwards', async () => {
    const recovery = { initialMs: 600_000, maxMs: 600_000 };
    const { app, broker, publisher } = await boot({ providers: [Shop], options: { recovery } });
    const status = () => app.get(RabbitMonitor).health().rabbitmq.status;
    await broker.stubRpc(GetPrice, () => 5);

    await broker.disconnect();
    const sent = publisher.send(Emails, { text: 'late' });
    await broker.deliver(Orders, { sku: 'tea' });
    expect([status(), broker.published(), broker.handled()]).toEqual(['down', [], []]);

    await broker.reconnect();
    await sent;
    expect(status()).toBe('up');
    expect(payloads(broker.queued(Emails))).toEqual([{ text: 'late' }, { text: 'Thanks for 5' }]);
  });

  test('a running handler is aborted, and its message comes again', async () => {
    const { broker, consumers, publisher } = await boot();
    const seen: boolean[] = [];
    await consumers.subscribe('jobs', (_, { redelivered, signal }) => {
      seen.push(redelivered);
      return redelivered ? undefined : new Promise((resolve) => signal.addEventListener('abort', resolve));
    });
    await publisher.send('jobs', 1);
    await expect.poll(() => seen).toEqual([false]);

    await broker.disconnect();
    await broker.reconnect();

    expect(seen).toEqual([false, true]);
    expect(broker.handled().map(({ outcome }) => outcome)).toEqual(['lost', 'ack']);
  });
});
