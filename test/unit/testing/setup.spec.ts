import { Module } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { getRabbitToken, Publisher, RabbitAdmin, RabbitModule, RabbitMonitor } from 'nestjs-warren';
import { RabbitTestingModule, TestBroker } from 'nestjs-warren/testing';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { testLogs } from '../../support/logs.js';
import {
  boot,
  Emails,
  fail,
  GetPrice,
  OrderPriced,
  Orders,
  payloads,
  Shop,
} from '../../support/memory-app.js';

@Module({ imports: [RabbitModule.forRoot({ serviceName: 'shop', url: undefined })], providers: [Shop] })
class AppModule {}

describe('set-up', () => {
  test('one import runs a real AppModule that has no url', async () => {
    const app = await Test.createTestingModule({ imports: [AppModule, RabbitTestingModule] })
      .setLogger(testLogs())
      .compile();
    onTestFinished(() => app.close());
    await app.init();
    const broker = app.get(TestBroker);
    await broker.stubRpc(GetPrice, ({ sku }) => sku.length);

    const attempts = await broker.deliver(Orders, { sku: 'tea' }, { correlationId: 'c-1' });

    expect(attempts).toMatchObject([{ handler: 'Shop.take', attempt: 1, outcome: 'ack' }]);
    expect(payloads(broker.calls(GetPrice))).toEqual([{ sku: 'tea' }]);
    expect(payloads(broker.published())).toEqual([{ total: 3 }, { text: 'Thanks for 3' }]);
    expect(payloads(broker.handled(OrderPriced))).toEqual([{ total: 3 }]);
    expect(
      broker
        .handled()
        .map(({ handler }) => handler)
        .sort(),
    ).toEqual(['Shop.take', 'Shop.thank']);
    expect(broker.queued(Emails)).toMatchObject([{ properties: { correlationId: 'c-1' } }]);
    expect(testLogs().lines('warn', 'error')).toEqual([]);
  });

  test("the app's own address, TLS and credentials are not used", async () => {
    const credentials = vi.fn(fail);
    const { app } = await boot({ options: { hosts: 'broker.invalid', tls: true, credentials } });

    expect(app.get(RabbitMonitor).status().status).toBe('up');
    expect(credentials).not.toHaveBeenCalled();
  });

  test('contracts follow the names option', async () => {
    const names = { orders: 'eu.orders', shop: 'eu.shop', 'pricing.get': 'eu.pricing' };
    const { broker } = await boot({ providers: [Shop], options: { names } });
    await broker.stubRpc(GetPrice, () => 1);

    await broker.deliver(Orders, { sku: 'tea' });

    expect(broker.handled(Orders)).toMatchObject([{ queue: 'eu.orders', outcome: 'ack' }]);
    expect(broker.published(OrderPriced)).toMatchObject([{ exchange: 'eu.shop' }]);
  });

  test('apps that share a broker talk to each other, and its queues outlive them', async () => {
    const { app, broker } = await boot({ providers: [Shop] });
    await broker.deliver(OrderPriced, { total: 2 });
    await app.close();

    const mailer = await boot({}, broker);
    await mailer.consumers.subscribe(Emails, () => undefined);
    await broker.idle();

    expect(payloads(broker.handled(Emails))).toEqual([{ text: 'Thanks for 2' }]);
  });

  test.each([
    [false, []],
    [true, [{ text: 'hi' }]],
  ])('with shareVhost %s, a named connection reaches the default one with %j', async (shareVhost, heard) => {
    const imports = [RabbitModule.forRoot({ connection: 'bulk' })];
    const { app, broker, consumers } = await boot({ imports }, { shareVhost });
    await consumers.subscribe(Emails, () => undefined);

    await app.get<Publisher>(getRabbitToken(Publisher, 'bulk')).send(Emails, { text: 'hi' });
    await broker.idle();

    expect([broker.published().length, broker.on('bulk').published().length]).toEqual([0, 1]);
    expect(payloads(broker.handled())).toEqual(heard);
  });

  test("declare provides what declare: 'check' expects", async () => {
    const options = { declare: 'check', topology: { queues: [{ name: 'theirs' }] } } as const;
    await expect(boot({ options })).rejects.toMatchObject({ code: 'TOPOLOGY_CONFLICT' });
    const broker = new TestBroker();
    broker.declare(options.topology);

    await (await boot({ options }, broker)).publisher.send('theirs', 1);

    expect(payloads(broker.queued('theirs'))).toEqual([1]);
  });

  test('mistakes in a test are named', async () => {
    const { broker } = await boot();

    expect(() => new TestBroker({ delay: 'frozen' } as never)).toThrow('did you mean delays?');
    expect(() => RabbitTestingModule.forRoot({} as never)).toThrow('new TestBroker(options)');
    expect(() => broker.queued('nowhere')).toThrow("no queue 'nowhere'");
    expect(() => broker.handled({} as never)).toThrow('Filter by a contract');
    await expect(broker.deliver(Orders, { sku: 'tea' })).rejects.toMatchObject({ code: 'UNROUTABLE' });
    await expect(broker.on('other').deliver('a', 1)).rejects.toThrow('No app has the connection "other"');
    await expect(broker.stubRpc(GetPrice, 3 as never)).rejects.toThrow('needs a function');
    await expect(broker.stubRpc(Orders as never, () => 1)).rejects.toThrow('is for @Consumer');
    await expect(broker.advance(-1)).rejects.toThrow('durationMs must be');
  });
});

describe('what is not modelled', () => {
  const expiring = { topology: { queues: [{ name: 'a', arguments: { 'x-expires': 1000 } }] } };

  test.each([
    ['the argument "x-expires"', expiring],
    ['the type "x-consistent-hash"', { topology: { exchanges: [{ name: 'a', type: 'x-consistent-hash' }] } }],
  ] as const)('%s fails the boot', async (feature, options) => {
    await expect(boot({ options })).rejects.toThrow(`The in-memory broker does not model ${feature}`);
  });

  test('an argument can be accepted with no effect', async () => {
    const { broker } = await boot({ options: expiring }, { ignoreArguments: ['x-expires'] });

    await broker.advance(5000);

    expect(broker.queued('a')).toEqual([]);
  });

  test('a use inside a handler fails the test, although the handler would only be retried', async () => {
    const { app, broker, consumers } = await boot();
    await consumers.subscribe('jobs', () => app.get(RabbitAdmin).withChannel(async () => undefined));

    await expect(broker.deliver('jobs', 1)).rejects.toThrow("does not model amqplib's own channel");
  });
});

test("recording a message adds no warning about lost digits to its handler's", async () => {
  const { app, broker, consumers, publisher } = await boot({ options: { largeIntegers: 'number' } });
  await consumers.subscribe({ queue: 'jobs', name: 'ledger' }, () => undefined);
  await publisher.send('jobs', Buffer.from('9007199254740993'), { contentType: 'application/json' });
  await broker.idle();

  expect(payloads(broker.published('jobs'))).toEqual([9007199254740992]);
  expect(app.logs.matching('lost digits')).toEqual([expect.stringMatching(/^ledger /)]);
});
