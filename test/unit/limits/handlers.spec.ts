import { Injectable } from '@nestjs/common';
import { Consumer, type MessageContext, RabbitMonitor } from 'nestjs-warren';
import { defineLimit, type Limit, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { TestBroker } from 'nestjs-warren/testing';
import { expect, test } from 'vitest';
import { fromStore } from '../../../lib/persistence/module/stores.js';
import { Clock } from '../../../lib/primitives/clock.js';
import { DatabaseClient } from '../../../scripts/simulation/database/store/client.js';
import { memoryStore } from '../../../scripts/simulation/database/store/memory-store.js';
import { DatabaseServer } from '../../../scripts/simulation/database/store/server.js';
import { boot } from '../../support/memory-app.js';
import { gate } from '../../support/store-rig.js';
import { TestClock } from '../../support/test-clock.js';
import { until } from '../../support/until.js';

/** A server in memory whose time of day is the kit's. */
function memoryDatabase() {
  const clock = new Clock();
  const server = new DatabaseServer(clock);
  const process = { name: 'test', clock, isAlive: true, enter: (task: () => void) => task() };
  const database = fromStore((context) => {
    clock.now = () => context.clock.delays().now();
    return memoryStore(new DatabaseClient(server, process, { poolSize: 10, latencyMs: 0 }), 0);
  });
  return { server, outbox: () => RabbitOutboxModule.forRoot({ database, relay: false }) };
}

function billing(limit: Limit, handle: (ctx: MessageContext) => unknown = () => {}) {
  @Injectable()
  class Billing {
    @Consumer({ queue: 'charges', limit })
    charge(_: unknown, ctx: MessageContext) {
      return handle(ctx);
    }

    @Consumer({ queue: 'refunds', limit })
    refund(_: unknown, ctx: MessageContext) {
      return handle(ctx);
    }
  }
  return Billing;
}

test.each([1000, 3_600_000])(
  'two handlers on two instances share 4 starts in %i ms, in the kit',
  async (perMs) => {
    const broker = new TestBroker({ delays: 'frozen', idleTimeoutMs: 60_000 });
    const { outbox } = memoryDatabase();
    const attempts: number[] = [];
    const providers = [
      billing(defineLimit('psp', { max: 4, perMs }), ({ attempt }) => attempts.push(attempt)),
    ];
    const { publisher, app } = await boot({ imports: [outbox()], providers }, broker);
    await boot({ imports: [outbox()], providers }, broker);

    for (let id = 0; id < 10; id++) await publisher.send(id % 2 ? 'charges' : 'refunds', { id });
    await broker.idle();
    expect(attempts).toHaveLength(4);
    expect(app.get(RabbitMonitor).status()).toMatchObject({
      status: 'up',
      consumers: [{ limit: { name: 'psp', running: 0 } }, { limit: { name: 'psp' } }],
    });
    await broker.advance(perMs - 10);
    expect(attempts).toHaveLength(4);
    await broker.advance(20);
    expect(attempts).toHaveLength(8);
    await broker.skipDelays();

    expect(attempts).toEqual(Array(10).fill(1));
  },
);

test('while the database is away the consumers are down, and an attempt that loses its slot runs again uncounted', async () => {
  const { outbox, server } = memoryDatabase();
  const runs: MessageContext[] = [];
  const limit = defineLimit('psp', { concurrency: 1, leaseMs: 1000 });
  const handle = (ctx: MessageContext) => {
    if (runs.push(ctx) > 1) return;
    server.troubles.outages++;
    return new Promise((resolve) => ctx.signal.addEventListener('abort', resolve));
  };
  const { app, publisher, broker } = await boot({ imports: [outbox()], providers: [billing(limit, handle)] });
  const monitor = app.get(RabbitMonitor);

  await publisher.send('charges', {});
  await until(() => runs[0]?.signal.aborted && monitor.status().status === 'down');
  expect(monitor.status().message).toContain('the limit "psp" cannot use its database');
  expect(runs).toHaveLength(1);

  server.troubles.outages--;
  await until(() => monitor.status().status === 'up');
  await broker.skipDelays();
  expect(runs.map(({ attempt }) => attempt)).toEqual([1, 1]);
});

test.each(['returns', 'hangs'])(
  'a call that outlives its timeout keeps its slot, and then %s',
  async (end) => {
    const clock = new TestClock();
    const { consumers, publisher, app } = await boot({ imports: [memoryDatabase().outbox()], clock });
    const ending = gate();
    const runs: MessageContext[] = [];
    const limit = defineLimit('psp', { concurrency: 1, leaseMs: 600_000 });
    await consumers.subscribe({ queue: 'charges', limit, timeoutMs: 1, onTimeout: 'ack' }, (_, ctx) =>
      runs.push(ctx) === 1 ? ending.opened : undefined,
    );
    await publisher.send('charges', {});
    await until(() => runs[0]?.signal.aborted);

    await publisher.send('charges', {});
    await until(() => runs.length > 1 || app.get(RabbitMonitor).status().consumers[0]!.limit!.waiting);
    expect(app.get(RabbitMonitor).status().consumers[0]!.limit).toMatchObject({ running: 1, waiting: 1 });

    if (end === 'returns') ending.open();
    else clock.block(60_000);
    await until(() => runs.length === 2);
    ending.open();
  },
);

test('configuration changes single fields of a limit, and the difference shows in health', async () => {
  const { app } = await boot({
    imports: [memoryDatabase().outbox()],
    providers: [billing(defineLimit('psp', { max: 50, perMs: 1000 }))],
    options: { handlers: { 'Billing.refund': { limit: { max: '20' } } } } as never,
  });

  const conflict = await until(() => app.get(RabbitMonitor).status().consumers[0]?.limit?.conflict);

  expect(conflict).toContain('20 in 1000 ms; 50 in 1000 ms');
});

test.each([
  [defineLimit('psp', {}), 'limit needs max and perMs, or concurrency'],
  [defineLimit('psp', { max: 5 }), 'limit.max and limit.perMs go together'],
  [defineLimit('psp', { concurrency: 0 }), 'limit.concurrency must be a whole number'],
  [defineLimit('psp', { concurrency: 1, leaseMs: 5 }), 'limit.leaseMs must be a whole number'],
  [defineLimit('', { concurrency: 1 }), 'limit.name must be a name'],
  [{ concurrency: 1 } as Limit, 'limit needs a name'],
])('%j fails the boot with the handler’s name', async (limit, reason) => {
  const booting = boot({ imports: [memoryDatabase().outbox()], providers: [billing(limit)] });

  await expect(booting).rejects.toThrow(`Billing.charge: ${reason}`);
});

test('a limit without RabbitOutboxModule fails the boot with that cause', async () => {
  const booting = boot({ providers: [billing(defineLimit('psp', { concurrency: 1 }))] });

  await expect(booting).rejects.toThrow('Billing.charge: limit needs RabbitOutboxModule');
});
