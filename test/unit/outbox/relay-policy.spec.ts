import type { PGlite } from '@electric-sql/pglite';
import { defineEvent, RabbitMonitor } from 'nestjs-warren';
import { fromPGlite, Outbox, RabbitOutboxModule, type RabbitOutboxOptions } from 'nestjs-warren/outbox';
import type { TestBroker } from 'nestjs-warren/testing';
import { beforeAll, expect, test } from 'vitest';
import { boot, payloads } from '../../support/memory-app.js';
import { openPGlite } from '../../support/pglite.js';

const Placed = defineEvent<number>('placed', { exchange: 'shop' });
let db: PGlite;

beforeAll(async () => {
  db = await openPGlite();
  return () => db.close();
});

async function start(options: Partial<RabbitOutboxOptions>, broker?: TestBroker) {
  const booted = await boot(
    { imports: [RabbitOutboxModule.forRoot({ database: fromPGlite(db), ...options })] },
    broker,
  );
  await booted.broker.idle();
  return { ...booted, outbox: booted.app.get<Outbox>(Outbox), monitor: booted.app.get(RabbitMonitor) };
}

test('the due and the scheduled messages of a renamed service leave after a minute, through its own broker only', async () => {
  const schema = 'renamed';
  const old = await start({ schema, owner: 'old', relay: false });
  const renamed = await start({ schema, owner: 'new' }, old.broker);
  const elsewhere = await start({ schema, owner: 'elsewhere' });
  const { broker } = renamed;
  for (const each of [broker, elsewhere.broker]) each.declare({ queues: [{ name: 'q' }] });
  await db.transaction(async (tx) => {
    await old.outbox.in(tx).send('q', 1);
    await old.outbox.in(tx).send('q', 2, { at: new Date(Date.now() + 3_600_000) });
  });

  await elsewhere.broker.advance(120_000);
  expect(elsewhere.monitor.status().outbox?.unattended).toEqual(['old']);
  await broker.advance(30_000);
  expect(broker.queued('q')).toEqual([]);
  await broker.advance(90_000);
  expect(payloads(broker.queued('q'))).toEqual([1]);
  await broker.advance(3_600_000);

  expect(payloads(broker.queued('q'))).toEqual([1, 2]);
  expect(elsewhere.broker.queued('q')).toEqual([]);
  expect(renamed.monitor.status().outbox).toEqual({ relay: 'leading' });
});

test("while one subscriber's queue is full, one event tries for all, so the others get few copies", async () => {
  const { broker, outbox, consumers } = await start({ schema: 'copies' });
  const limit = { arguments: { 'x-max-length': 1, 'x-overflow': 'reject-publish' } };
  broker.declare({
    exchanges: [{ name: 'shop' }],
    queues: [{ name: 'full', type: 'classic', ...limit }, { name: 'healthy' }],
    bindings: ['full', 'healthy'].map((queue) => ({ exchange: 'shop', queue, routingKey: '#' })),
  });
  const events = Array.from({ length: 21 }, (_, n) => n);
  await db.transaction((tx) => Promise.all(events.map((n) => outbox.in(tx).emit(Placed, n))));
  await broker.idle();

  // The pauses of 2, 4, 8 and 16 seconds end within these 40.
  for (let seconds = 0; seconds < 40; seconds += 2) await broker.advance(2000);
  expect(broker.queued('healthy')).toHaveLength(21 + 4);
  const { stuck, stuckMessages } = await outbox.status();
  expect(stuck).toBe(20);
  for (const { error } of stuckMessages) expect(error).toContain('other subscribers may get a copy');

  const received: number[] = [];
  await consumers.subscribe<number>(
    { queue: 'full', declare: 'off', prefetch: 100 },
    (n) => void received.push(n),
  );
  await outbox.retry(stuckMessages[0]!.id);
  await broker.idle();
  expect(received).toHaveLength(2);
  await broker.advance(60_000);
  expect(received.toSorted((a, b) => a - b)).toEqual(events);
  expect(broker.queued('healthy')).toHaveLength(21 + 4 + 20);
});
