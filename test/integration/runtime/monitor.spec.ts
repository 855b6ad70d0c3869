import { inspect } from 'node:util';
import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { getRabbitToken, RabbitMonitor } from 'nestjs-warren';
import { filter, lastValueFrom, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { bootApp, startProxy, testVhost, until } from '../../support/index.js';
import { errorOf, proxiedApp, watchedApp } from '../../support/watched-app.js';

describe('notices', () => {
  test('reach a subscriber in a constructor from the first connection on', async () => {
    const types: string[] = [];
    const useFactory = ({ notices$ }: RabbitMonitor) => notices$.subscribe(({ type }) => types.push(type));

    await bootApp({ providers: [{ provide: 'listener', inject: [RabbitMonitor], useFactory }] });

    expect(types).toEqual(['connected', 'connected']);
  });

  test('tell the story of an outage for each connection, and hold no password', async () => {
    const user = await (await testVhost()).addUser();
    const proxy = await startProxy(user.url);
    const { app, notices, seen } = await watchedApp({
      url: proxy.url,
      recovery: { initialMs: 5, maxMs: 20 },
    });

    proxy.refuse();
    await until(() => seen('recovering').length >= 20);
    await proxy.resume();
    await until(() => seen('recovered').length === 2);

    for (const role of ['consuming', 'publishing']) {
      const story = notices.filter((notice) => 'role' in notice && notice.role === role);
      expect([...story.slice(0, 3), ...story.slice(-2)]).toMatchObject([
        { type: 'disconnected', connection: 'default', error: { code: 'CONNECTION_LOST' } },
        { type: 'recovering', attempt: 1 },
        { type: 'recovering', attempt: 2, error: { code: 'UNREACHABLE' } },
        { type: 'connected', endpoint: expect.stringContaining(`amqp://127.0.0.1:${proxy.port}/`) },
        { type: 'recovered', downtimeMs: expect.any(Number) },
      ]);
      expect(app.logs.matching(new RegExp(`${role} connection did not open.*ECONNREFUSED`))).toHaveLength(1);
    }
    expect(inspect([notices, app.logs.lines()], { depth: 10 })).not.toContain(user.password);
  });

  test('follow a consumer and its messages, hold no payload, and complete when the app closes', async () => {
    const { app, consumers, monitor, publisher, seen } = await watchedApp();
    const all = lastValueFrom(monitor.notices$.pipe(toArray()));
    await consumers.subscribe(
      { queue: 'jobs', name: 'mailer', retry: { maxAttempts: 2, delaysMs: [100] } },
      () => {
        throw new Error('no route to the mail server');
      },
    );

    await errorOf(publisher.send('nowhere', 'private', { messageId: 'lost' }));
    await publisher.send('jobs', 'private', { messageId: 'failing' });
    await until(() => seen('poisoned').length === 1);
    await app.close();

    const consumer = { connection: 'default', queue: 'jobs', handlers: ['mailer'] };
    const message = { connection: 'default', queue: 'jobs', handler: 'mailer', messageId: 'failing' };
    expect(await all).toEqual([
      { type: 'consumer-started', ...consumer },
      { type: 'returned', connection: 'default', exchange: '', routingKey: 'nowhere', messageId: 'lost' },
      { type: 'republished', ...message, attempt: 1, delayMs: 100 },
      {
        type: 'poisoned',
        ...message,
        attempt: 2,
        reason: 'attempts-exhausted',
        error: 'no route to the mail server',
      },
      { type: 'consumer-stopped', ...consumer },
    ]);
  });

  test('a subscriber that throws or rejects is logged, and harms neither recovery nor other subscribers', async () => {
    const { app, monitor, reconnect } = await proxiedApp();
    const fail = (how: string) => {
      throw new Error(`broken ${how}`);
    };
    let heard = 0;
    monitor.notices$.subscribe(() => fail('plainly'));
    // oxlint-disable-next-line typescript/no-misused-promises -- users do pass async subscribers
    monitor.notices$.subscribe(async () => fail('later'));
    monitor.notices$.pipe(filter(() => true)).subscribe({ next: () => fail('after a pipe') });
    monitor.notices$.pipe(filter(() => fail('in an operator'))).subscribe();
    monitor.notices$.subscribe(({ type }) => type === 'recovered' && heard++);

    await reconnect();

    expect(heard).toBe(2);
    for (const how of ['plainly', 'later', 'after a pipe', 'in an operator']) {
      expect(app.logs.matching(`A subscriber of notices$ threw: broken ${how}`)).not.toEqual([]);
    }
  });
});

describe('health', () => {
  test('is a Terminus result that follows the connections', async () => {
    const proxy = await startProxy();
    const app = await bootApp({ imports: [TerminusModule], options: { url: proxy.url } });
    const monitor = app.get(RabbitMonitor);
    const check = () =>
      app
        .get(HealthCheckService)
        .check([() => monitor.health()])
        .catch((error) => error.getResponse());
    expect(await check()).toMatchObject({ status: 'ok', info: { rabbitmq: { status: 'up' } } });

    proxy.refuse();
    await expect.poll(check).toMatchObject({
      status: 'error',
      error: { rabbitmq: { connections: { consuming: 'down', publishing: 'down' } } },
    });

    await proxy.resume();
    await expect.poll(check).toMatchObject({ status: 'ok' });
  });

  test('stays up for a consumer that is meant to rest, and is down once the app has closed', async () => {
    const { app, consumers, health } = await watchedApp();
    await consumers.subscribe('paused', () => {});
    await consumers.subscribe({ queue: 'unstarted', autoStart: false }, () => {});
    await consumers.subscribe('running', () => {});
    await consumers.pause('paused');

    expect(health()).toEqual({
      status: 'up',
      connections: { consuming: 'open', publishing: 'open' },
      consumers: [
        { queue: 'paused', handlers: ['paused'], state: 'paused' },
        { queue: 'unstarted', handlers: ['unstarted'], state: 'paused' },
        { queue: 'running', handlers: ['running'], state: 'consuming' },
      ],
    });
    await app.close();
    expect(health()).toMatchObject({ status: 'down', message: 'the module is closed' });
  });

  test('has a key for each connection, or the one that is asked for', async () => {
    const app = await bootApp({ options: { connection: 'audit' } });
    const monitor = app.get<RabbitMonitor>(getRabbitToken(RabbitMonitor, 'audit'));

    expect(Object.keys(monitor.health())).toEqual(['rabbitmq.audit']);
    expect(monitor.health('broker').broker.status).toBe('up');
  });
});
