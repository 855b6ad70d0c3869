import { randomBytes } from 'node:crypto';
import { Inject, Injectable } from '@nestjs/common';
import * as ours from 'nestjs-warren';
import { encrypt } from 'nestjs-warren/middleware';
import { TestBroker } from 'nestjs-warren/testing';
import { expect, test, vi } from 'vitest';
import { bootModule } from '../../support/boot-app.js';
import { boot, fail } from '../../support/memory-app.js';
import { recorder } from '../../support/recorder.js';

// A second copy of every file of the library, as when one package requires it and another imports it.
vi.resetModules();
const other = await import('nestjs-warren');
const otherMiddleware = await import('nestjs-warren/middleware');
const otherTesting = await import('nestjs-warren/testing');
const otherErrors = await import('../../../lib/primitives/errors.js');

test('the copies are two', () => {
  expect(other.Outcome.ack()).not.toBe(ours.Outcome.ack());
});

test("the other build's ack closes a breaker, and ends an outage", async () => {
  const { app, broker, consumers, publisher } = await boot();
  let isUp = false;
  const circuitBreaker = { failures: 12, cooldownMs: 1000 };
  await consumers.subscribe({ queue: 'jobs', circuitBreaker }, () => (isUp ? other.Outcome.ack() : fail()));
  for (let id = 0; id < 20; id++) await publisher.send('jobs', id);
  await broker.idle();
  const status = () => app.get(ours.RabbitMonitor).status().consumers[0];
  expect(status()).toMatchObject({ circuit: 'open', failing: [{}] });

  isUp = true;
  await broker.advance(1000);

  expect(status()).toMatchObject({ circuit: 'closed' });
  expect(status()).not.toHaveProperty('failing');
});

test("the other build's Outcome.retry without its parentheses does not ack", async () => {
  const { broker, consumers } = await boot();
  await consumers.subscribe({ queue: 'jobs', retry: { maxAttempts: 1 } }, () =>
    Reflect.get(other.Outcome, 'retry'),
  );

  await broker.deliver('jobs', 1);

  expect(broker.poisoned()).toMatchObject([{ error: expect.stringContaining('write Outcome.retry()') }]);
});

test("a body that the other build's code finds unreadable is parked at once", async () => {
  const { broker, consumers } = await boot();
  await consumers.subscribe('jobs', () => Promise.reject(new otherErrors.UnreadableError('invalid', 'no')));

  await broker.deliver('jobs', 1);

  expect(broker.poisoned()).toMatchObject([{ reason: 'invalid' }]);
});

test("a feature module can use the other build's services, decorators and forFeature", async () => {
  @Injectable()
  class Orders {
    constructor(@Inject(other.Publisher) readonly publisher: ours.Publisher) {}
  }
  const worker = recorder(other.Consumer({ queue: 'jobs' }));
  const feature = other.RabbitModule.forFeature({ topology: { queues: [{ name: 'audit' }] } });
  const { app, broker } = await boot({ providers: [Orders, worker], imports: [feature] });

  await app.get(Orders).publisher.send('jobs', 1);
  await broker.idle();

  expect([worker.payloads(), broker.queued('audit')]).toEqual([[1], []]);
});

test("the other build's testing module runs this build's app, on this build's broker", async () => {
  const broker = new TestBroker();
  const worker = recorder(ours.Consumer({ queue: 'jobs' }));
  const imports = [ours.RabbitModule.forRoot({}), otherTesting.RabbitTestingModule.forRoot(broker)];
  await bootModule({ imports, providers: [worker] });

  await broker.deliver('jobs', 1);

  expect(worker.payloads()).toEqual([1]);
});

test("the other build's propagate adds its header before encrypt binds it", async () => {
  const middleware = [
    encrypt({ keys: { a: randomBytes(32) }, current: 'a', bindHeaders: ['tenant'] }),
    otherMiddleware.propagate({ header: 'tenant', get: () => 'acme', run: (_, next) => next() }),
  ];
  const { broker, publisher } = await boot({ options: { middleware } });
  broker.declare({ queues: [{ name: 'jobs' }] });

  await publisher.send('jobs', 1);

  expect(broker.queued('jobs')[0]!.headers).toMatchObject({ tenant: 'acme' });
});
