import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { getRabbitToken, RabbitModule, RabbitMonitor } from 'nestjs-warren';
import { RabbitTestingModule } from 'nestjs-warren/testing';
import { filter, lastValueFrom, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { bootModule } from '../../support/boot-app.js';
import { boot } from '../../support/memory-app.js';
import { errorOf } from '../../support/recorder.js';

describe('notices', () => {
  test('reach a subscriber in a constructor from the first connection on', async () => {
    const types: string[] = [];
    const useFactory = ({ notices$ }: RabbitMonitor) => notices$.subscribe(({ type }) => types.push(type));

    await boot({ providers: [{ provide: 'listener', inject: [RabbitMonitor], useFactory }] });

    expect(types).toEqual(['connected', 'connected']);
  });

  test('follow a consumer and its messages, hold no payload, and complete when the app closes', async () => {
    const { app, broker, consumers, publisher } = await boot();
    const monitor = app.get(RabbitMonitor);
    const all = lastValueFrom(monitor.notices$.pipe(toArray()));
    await consumers.subscribe(
      { queue: 'jobs', name: 'mailer', retry: { maxAttempts: 2, delaysMs: [100] } },
      () => {
        throw new Error('no route to the mail server');
      },
    );

    await errorOf(publisher.send('nowhere', 'private', { messageId: 'lost' }));
    await publisher.send('jobs', 'private', { messageId: 'failing' });
    await broker.skipDelays();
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
    const { app, broker } = await boot();
    const monitor = app.get(RabbitMonitor);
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

    await broker.disconnect();
    await broker.reconnect();

    expect(heard).toBe(2);
    for (const how of ['plainly', 'later', 'after a pipe', 'in an operator']) {
      expect(app.logs.matching(`A subscriber of notices$ threw: broken ${how}`)).not.toEqual([]);
    }
  });
});

describe('health', () => {
  test('is a Terminus result that follows the connections', async () => {
    const { app, broker } = await boot({ imports: [TerminusModule] });
    const monitor = app.get(RabbitMonitor);
    const check = () =>
      app
        .get(HealthCheckService)
        .check([() => monitor.health()])
        .catch((error) => error.getResponse());
    expect(await check()).toMatchObject({ status: 'ok', info: { rabbitmq: { status: 'up' } } });

    await broker.disconnect();
    expect(await check()).toMatchObject({
      status: 'error',
      error: { rabbitmq: { connections: { consuming: 'down', publishing: 'down' } } },
    });

    await broker.reconnect();
    expect(await check()).toMatchObject({ status: 'ok' });
  });

  test('stays up for a consumer that is meant to rest, and is down once the app has closed', async () => {
    const { app, consumers } = await boot();
    const health = () => app.get(RabbitMonitor).health().rabbitmq;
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
    const app = await bootModule({
      imports: [RabbitModule.forRoot({ connection: 'audit' }), RabbitTestingModule],
    });
    const monitor = app.get<RabbitMonitor>(getRabbitToken(RabbitMonitor, 'audit'));

    expect(Reflect.ownKeys(monitor.health())).toEqual(['rabbitmq.audit']);
    expect(monitor.health('broker').broker.status).toBe('up');
  });
});
