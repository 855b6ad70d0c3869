import { Injectable } from '@nestjs/common';
import { defineEvent, EventHandler } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { Workers } from '../../fixtures/two-workers.js';
import { rawClient, TestClock, until } from '../../support/index.js';
import { errorOf, proxiedApp } from '../../support/watched-app.js';

describe('what is recovered', () => {
  test('exchange and queue come before their binding, and that before the consumer and the buffer', async () => {
    const clock = new TestClock();
    const { app, proxy, publisher, seen, wire } = await proxiedApp(
      { clock, recovery: { initialMs: 1, maxMs: 1 } },
      [Workers],
    );
    // The regular poll for deleted exchanges would add to the methods that this test reads.
    clock.runAt(0);
    const channel = await (await rawClient()).channel();
    proxy.refuse();
    await until(() => seen('disconnected').length === 2);
    await channel.deleteQueue('invoices');
    await channel.deleteExchange('billing');
    const buffered = publisher.publish('billing', 'invoice.due', 'buffered');
    wire.sent.length = 0;

    await proxy.resume();
    await until(() => clock.advance(1).then(() => seen('recovered').length === 2));
    await buffered;

    await expect.poll(() => app.get(Workers).handled).toEqual(['buffered']);
    const order = wire.sent
      .filter(({ text }) => /invoices(?!\.poison|\.warren-pause)|billing/.test(text))
      .map(({ method }) => method);
    clock.runAt(1);
    // The exchange is checked first, to learn whether it was deleted.
    expect(order.slice(0, 3).sort()).toEqual(['exchange.declare', 'exchange.declare', 'queue.declare']);
    expect(order[3]).toBe('queue.bind');
    expect(order.slice(4).sort()).toEqual(['basic.consume', 'basic.publish']);
  });

  test('what was declared at run time comes back, and what was removed at run time does not', async () => {
    const { admin, consumers, proxy, publisher, seen } = await proxiedApp();
    const handled: string[] = [];
    for (const exchange of ['front', 'back']) await admin.declareExchange(exchange);
    for (const queue of ['kept', 'removed']) await admin.declareQueue(queue);
    await admin.bind({ exchange: 'front', toExchange: 'back', routingKey: '#' });
    await admin.bind({ exchange: 'back', queue: 'kept', routingKeys: ['wanted', 'unwanted'] });
    await consumers.subscribe('kept', (job: string) => void handled.push(job));
    await admin.unbind({ exchange: 'back', queue: 'kept', routingKey: 'unwanted' });
    await admin.deleteQueue('removed');

    proxy.refuse();
    const raw = await rawClient();
    await raw.deleteQueue('kept');
    for (const exchange of ['front', 'back']) await (await raw.channel()).deleteExchange(exchange);
    await proxy.resume();
    await until(() => seen('recovered').length === 2);

    await publisher.publish('front', 'wanted', 'routed');
    await expect.poll(() => handled).toEqual(['routed']);
    expect(await errorOf(publisher.publish('front', 'unwanted', ''))).toMatchObject({ code: 'UNROUTABLE' });
    expect(await raw.queueExists('removed')).toBe(false);
  });

  test('a server-named queue is followed to its new name, with its binding and consumer', async () => {
    const { admin, consumers, publisher, reconnect } = await proxiedApp();
    const handled: string[] = [];
    const queue = await admin.declareTemporaryQueue();
    const firstName = queue.name;
    await admin.bind({ exchange: 'amq.topic', queue: firstName, routingKey: 'news' });
    await consumers.subscribe(firstName, (job: string) => void handled.push(job));

    await reconnect();
    await reconnect();
    await publisher.publish('amq.topic', 'news', 'by binding');
    await publisher.send(firstName, 'by its first name');
    await (await rawClient()).send(queue.name, '"by its new name"');

    expect(queue.name).toMatch(/^amq\.gen-/);
    expect(queue.name).not.toBe(firstName);
    await expect.poll(() => handled).toEqual(['by binding', 'by its first name', 'by its new name']);
  });

  test('a broadcast handler hears events again', async () => {
    const Flushed = defineEvent<string>('cache.flushed', { exchange: 'cache' });
    const heard: string[] = [];
    @Injectable()
    class Cache {
      @EventHandler(Flushed, { broadcast: true })
      flush(key: string) {
        heard.push(key);
      }
    }
    const { publisher, reconnect } = await proxiedApp({}, [Cache]);

    await reconnect();
    await publisher.emit(Flushed, 'prices');

    await expect.poll(() => heard).toEqual(['prices']);
  });
});

describe('the recovery option', () => {
  test.each([
    ['exponential', [10, 20, 40, 50, 50]],
    ['linear', [10, 20, 30, 40, 50]],
  ] as const)('%s waits grow to their cap, and start again after a success', async (type, expected) => {
    const recovery = { type, initialMs: 10, maxMs: 50, jitter: false };
    const { notices, proxy, seen, whenUp } = await proxiedApp({ recovery });
    const waits = () =>
      seen('recovering').flatMap(({ role, delayMs }) => (role === 'consuming' ? delayMs : []));

    for (let outage = 0; outage < 2; outage++) {
      notices.length = 0;
      proxy.refuse();
      await until(() => waits().length >= expected.length);
      await proxy.resume();
      await whenUp();
      expect(waits().slice(0, expected.length)).toEqual(expected);
    }
  });

  test('when it is off, the module stays down and publishes fail at once', async () => {
    const { health, proxy, publisher, seen } = await proxiedApp({ recovery: false }, [Workers]);

    proxy.cut();
    await until(() => seen('disconnected').length === 2);

    expect(await errorOf(publisher.send('emails', '', { timeoutMs: 3_600_000 }))).toMatchObject({
      code: 'CLOSED',
      maybeDelivered: false,
    });
    expect(health()).toMatchObject({ status: 'down', message: expect.stringContaining('recovery is off') });
    expect(seen('recovering')).toEqual([]);
    expect(proxy.accepted).toBe(2);
  });
});
