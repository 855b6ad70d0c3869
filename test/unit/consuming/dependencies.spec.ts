import { Consumer, Outcome, RabbitMonitor, type ConsumerOptions } from 'nestjs-warren';
import type { TestBroker } from 'nestjs-warren/testing';
import { describe, expect, test } from 'vitest';
import type { HandlerWrapper } from '../../../lib/consuming/handlers/handler-wrappers.js';
import type { RabbitHost } from '../../../lib/nest/rabbit-host.js';
import { RABBIT_HOST } from '../../../lib/nest/tokens.js';
import { boot } from '../../support/memory-app.js';

const CAUSE = 'the database is away';

/** Stands in for the inbox's database. An attempt that finds it broken begins the outage. */
class Database {
  outage: string | undefined;
  isBroken = false;
  readonly listeners = new Set<() => void>();

  watch(listener: () => void) {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }

  set(outage: string | undefined) {
    this.outage = outage;
    for (const listener of Array.from(this.listeners)) listener();
  }

  repair() {
    this.isBroken = false;
    this.set(undefined);
  }

  readonly wrap: HandlerWrapper = (next) => async (call) => {
    if (!this.isBroken) return next(call);
    this.set(CAUSE);
    return Outcome.retry({ counted: false, delayMs: 1000 });
  };
}

async function consume(options: ConsumerOptions = {}, database = new Database(), given?: TestBroker) {
  const calls: { id: number; attempt: number; headers: object }[] = [];
  class Jobs {
    @Consumer({ queue: 'jobs', inbox: true, retry: { maxAttempts: 1 }, ...options })
    run(id: number, { attempt, headers }: any) {
      calls.push({ id, attempt, headers });
    }
  }
  const inbox = () => ({ wrapper: database.wrap, dependency: database });
  const extension = {
    provide: 'extension',
    inject: [RABBIT_HOST, RabbitMonitor],
    useFactory: (host: RabbitHost) => host.runtimes.get('default')?.extend({ inbox }) ?? true,
  };
  const booted = await boot({ providers: [Jobs, extension] }, given);
  const send = async (count: number) => {
    await Promise.all(ids(count).map((id) => booted.publisher.send('jobs', id)));
    await booted.broker.idle();
  };
  const status = () => booted.app.get(RabbitMonitor).status().consumers[0];
  return { ...booted, database, calls, send, status, handled: () => calls.map(({ id }) => id) };
}

const ids = (count: number) => Array.from({ length: count }, (_, id) => id);

describe('a handler whose dependency is away', () => {
  test.each([
    ['without order', { concurrency: 1 }],
    ['in order', { orderBy: () => 'key' }],
    ['with a breaker', { concurrency: 1, circuitBreaker: { failures: 1 } }],
  ])('leaves its messages in the queue, and goes on by itself, %s', async (_, options) => {
    const { broker, database, calls, send, status, handled } = await consume(options);
    database.isBroken = true;
    await send(30);
    await broker.advance(3_600_000);

    expect(broker.queued('jobs')).toHaveLength(30);
    expect(status()).toMatchObject({ state: 'down', error: CAUSE });
    expect(status()?.circuit).not.toBe('open');

    database.repair();
    await broker.idle();
    expect(handled()).toEqual(ids(30));
    expect(calls.every(({ attempt }) => attempt === 1)).toBe(true);
    expect(status()?.state).toBe('consuming');
  });

  test('keeps the order, and suspects no message, while the dependency comes and goes', async () => {
    const { broker, database, calls, send, handled } = await consume({ orderBy: () => 'key' });
    database.isBroken = true;
    await send(30);
    for (let round = 0; round < 40; round++) {
      database.set(undefined);
      await broker.advance(2000);
    }

    database.repair();
    await broker.advance(2000);
    expect(handled()).toEqual(ids(30));
    expect(JSON.stringify(calls)).not.toMatch(/suspect/i);
  });

  test('boots during the outage, and stays paused when the outage ends', async () => {
    const database = new Database();
    database.set(CAUSE);
    const { app, broker, consumers, send, status, handled } = await consume({}, database);
    await send(2);
    expect(status()).toMatchObject({ state: 'down', error: CAUSE });

    await consumers.pause('jobs');
    database.repair();
    await broker.idle();
    expect([status()?.state, handled()]).toEqual(['paused', []]);

    database.set(CAUSE);
    await consumers.resume('jobs');
    await app.close();
    expect([broker.queued('jobs').length, database.listeners.size]).toEqual([2, 0]);
  });

  test('keeps the consumer of a queue that would go with it', async () => {
    const { broker, database, send, handled } = await consume({ queueOptions: { autoDelete: true } });
    database.isBroken = true;
    await send(3);
    await broker.advance(60_000);

    database.repair();
    await broker.idle();
    expect(handled().toSorted((a, b) => a - b)).toEqual(ids(3));
  });

  test('misses nothing of a stream that it began to read during the outage', async () => {
    const database = new Database();
    database.set(CAUSE);
    const { broker, send, handled } = await consume({ offset: 'next', concurrency: 1 }, database);
    await send(3);

    database.repair();
    await broker.idle();
    expect(handled()).toEqual(ids(3));
  });
});
