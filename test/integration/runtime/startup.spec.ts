import { inspect } from 'node:util';
import { Consumer, defineQueue, Publisher, RabbitError, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, startProxy, testLogs, testVhost, until } from '../../support/index.js';
import { errorOf, recorder } from '../../support/recorder.js';
import { TestClock } from '../../support/test-clock.js';

test('four ways of not connecting fail boot in four ways, and none shows the password', async () => {
  const { url, password } = await (await testVhost()).addUser();
  const [closed, silent] = [await startProxy(url), await startProxy(url)];
  closed.refuse();
  silent.stall();
  // The clock stands still, so only a refusal can end the first two waits. Each connection is tried once.
  const clock = new TestClock(0);
  const recovery = { initialMs: 3_600_000, maxMs: 3_600_000, jitter: false };
  const fail = (options: object) => errorOf(bootApp({ clock, options: { recovery, ...options } }));
  const refusals = await Promise.all([
    fail({ url: url.replace(password, `${password}x`) }),
    fail({ url: `${url}-missing` }),
  ]);
  const timeouts = Promise.all([fail({ url: closed.url }), fail({ url: silent.url, connectTimeoutMs: 200 })]);
  await until(() => testLogs().matching('Nothing listens').length === 2 && silent.accepted === 2);
  await clock.advance(200);
  await until(() => testLogs().matching(/did not open.*handshake/).length === 2);
  await clock.advance(30_000);
  const errors = [...refusals, ...(await timeouts)];
  expect(errors.map(({ code, message }) => `${code} ${message}`)).toEqual([
    expect.stringMatching(/^ACCESS_REFUSED .*user name and password/),
    expect.stringMatching(/^ACCESS_REFUSED .*vhost ".*-missing"/),
    expect.stringMatching(/^UNREACHABLE .*Nothing listens/),
    expect.stringMatching(/^UNREACHABLE .*handshake/),
  ]);
  expect(errors.every((error) => error instanceof RabbitError && error.cause)).toBe(true);
  expect(inspect([errors, testLogs().lines()], { depth: null, showHidden: true })).not.toContain(password);
  await expect.poll(() => silent.openSockets).toBe(0);
});

test("'wait' boots once the broker comes", async () => {
  const proxy = await startProxy();
  proxy.refuse();
  const booting = bootApp({ options: { url: proxy.url } });
  await until(() => testLogs().matching('Nothing listens').length > 0);
  await proxy.resume();
  expect((await booting).get(RabbitMonitor).health().rabbitmq.status).toBe('up');
});

test("'background' boots with no broker, and declares its queues before its first publish", async () => {
  const proxy = await startProxy();
  proxy.refuse();
  const Worker = recorder(Consumer({ queue: 'jobs', bindings: [{ exchange: 'x', routingKeys: ['k'] }] }));
  const app = await bootApp({ providers: [Worker], options: { url: proxy.url, startup: 'background' } });
  const sent = app.get(Publisher).publish('x', 'k', 1);
  expect(app.get(RabbitMonitor).health().rabbitmq.status).toBe('down');
  await proxy.resume();
  await sent;
  await expect.poll(() => Worker.payloads()).toEqual([1]);
});

test("'disabled' opens no socket, and a publish says so", async () => {
  const proxy = await startProxy();
  const providers = [recorder(Consumer({ queue: 'jobs' }))];
  const app = await bootApp({ providers, options: { url: proxy.url, startup: 'disabled' } });
  const error = await errorOf(app.get(Publisher).send('jobs', 1));
  await app.close();
  expect([error.code, error.message, proxy.accepted]).toEqual([
    'CLOSED',
    expect.stringContaining('disabled'),
    0,
  ]);
});

test("'check' names what is missing, creates nothing, and needs no right to configure", async () => {
  const vhost = await testVhost();
  const Worker = recorder(Consumer({ queue: 'jobs' }));
  expect(await errorOf(bootApp({ providers: [Worker], options: { declare: 'check' } }))).toMatchObject({
    code: 'TOPOLOGY_CONFLICT',
    message: expect.stringContaining(`Worker.handle: queue "jobs" does not exist, and declare is 'check'`),
  });
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  const { url } = await vhost.addUser({ configure: '^$' });
  const app = await bootApp({ providers: [Worker], options: { url, declare: 'check' } });
  await app.get(Publisher).send(defineQueue('jobs'), 1);
  await expect.poll(() => Worker.payloads()).toEqual([1]);
  expect(await vhost.queues()).toMatchObject([{ name: 'jobs' }]);
  expect(app.logs.matching('Messages that fail will stay unacked')).toHaveLength(1);
});

test("'off' touches nothing, and a handler may choose its own mode", async () => {
  const [vhost, raw] = [await testVhost(), await rawClient()];
  await raw.declareQueue('given');
  const bindings = [{ exchange: 'absent', routingKeys: ['k'] }];
  const Off = recorder(
    Consumer({ queue: 'given', bindings, queueOptions: { type: 'quorum' } }),
    undefined,
    'Off',
  );
  const Own = recorder(Consumer({ queue: 'own', declare: 'assert' }));
  const topology = { queues: [{ name: 'extra' }] };
  const app = await bootApp({ providers: [Off, Own], options: { declare: 'off', topology } });
  await raw.send('given', 1);
  await expect.poll(() => Off.payloads()).toEqual([1]);
  expect((await errorOf(app.get(Publisher).send(defineQueue('new'), 1))).code).toBe('UNROUTABLE');
  expect((await vhost.queues()).map(({ name }) => name).sort()).toEqual(['given', 'own', 'own.poison']);

  const providers = [recorder(Consumer({ queue: 'missing' }))];
  expect((await errorOf(bootApp({ providers, options: { declare: 'off' } }))).message).toMatch(
    /Worker.handle.*"missing"/,
  );
});

test('an existing queue is used as it is, and stated options that differ fail boot and delete nothing', async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs', { arguments: { 'x-max-length': 10 } });
  await raw.send('jobs', 1);
  const stating = (length: number) =>
    recorder(
      Consumer({ queue: 'jobs', autoStart: false, queueOptions: { arguments: { 'x-max-length': length } } }),
    );
  expect(await errorOf(bootApp({ providers: [stating(20)] }))).toMatchObject({
    code: 'TOPOLOGY_CONFLICT',
    message: expect.stringMatching(
      /Worker.handle: queue "jobs" .*"x-max-length".*state none to use it as it is/,
    ),
  });
  const Quorum = recorder(
    Consumer({ queue: 'jobs', queueOptions: { type: 'quorum', arguments: { 'x-max-length': 10 } } }),
  );
  expect((await errorOf(bootApp({ providers: [Quorum] }))).message).toContain('x-queue-type');
  await bootApp({ providers: [stating(10)] });

  const Worker = recorder(Consumer({ queue: 'jobs', retry: { delaysMs: [20] } }), (_, { attempt }) =>
    attempt === 1 ? Promise.reject(new Error('once')) : undefined,
  );
  await bootApp({ providers: [Worker] });
  await expect.poll(() => Worker.payloads()).toEqual([1, 1]);
});

test('conflicts are reported together, and an account that may not declare is told so', async () => {
  const raw = await rawClient();
  for (const exchange of ['a', 'b']) await raw.declareExchange(exchange, 'fanout');
  const topology = { exchanges: ['a', 'b'].map((name) => ({ name, type: 'topic' as const })) };
  expect((await errorOf(bootApp({ options: { topology } }))).message).toMatch(
    /exchange "a".*\n.*exchange "b"/,
  );

  const { url } = await (await testVhost()).addUser({ configure: '^$' });
  expect(
    await errorOf(bootApp({ providers: [recorder(Consumer({ queue: 'jobs' }))], options: { url } })),
  ).toMatchObject({
    code: 'ACCESS_REFUSED',
    message: expect.stringMatching(/Worker.handle: queue "jobs".*grant the permission/),
  });
});
