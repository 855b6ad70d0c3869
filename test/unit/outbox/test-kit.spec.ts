import type { PGlite } from '@electric-sql/pglite';
import { defineQueue } from 'nestjs-warren';
import { fromPGlite, Outbox, RabbitOutboxModule, type RabbitOutboxOptions } from 'nestjs-warren/outbox';
import { beforeAll, expect, test } from 'vitest';
import { boot, payloads } from '../../support/memory-app.js';
import { openPGlite } from '../../support/pglite.js';

const Steps = defineQueue<number>('steps');
const HOUR_MS = 3_600_000;
let db: PGlite;
let owners = 0;

beforeAll(async () => {
  db = await openPGlite();
  return () => db.close();
});

async function start(options: Partial<RabbitOutboxOptions> = {}, delays: 'frozen' | 'real' = 'frozen') {
  const root = RabbitOutboxModule.forRoot({
    database: fromPGlite(db),
    owner: `owner ${++owners}`,
    ...options,
  });
  const booted = await boot({ imports: [root] }, { delays });
  return { ...booted, outbox: booted.app.get<Outbox>(Outbox) };
}

test('idle() follows a chain through the inbox and the outbox, without a poll', async () => {
  const { broker, consumers, outbox } = await start({ relay: { pollMs: HOUR_MS } });
  await consumers.subscribe(
    { queue: Steps, inbox: true },
    (n, ctx) => n < 5 && outbox.in(ctx.transaction).send(Steps, n + 1),
  );

  await broker.deliver(Steps, 1);
  await broker.idle();

  expect(payloads(broker.handled(Steps))).toEqual([1, 2, 3, 4, 5]);
});

test.each(['frozen', 'real'] as const)(
  'advance() fires each scheduled message at its time, with %s delays',
  async (delays) => {
    const { broker, consumers, outbox } = await start({}, delays);
    const inAnHour = (tx: unknown, n: number) =>
      outbox.in(tx).send(Steps, n, { at: new Date(Date.now() + HOUR_MS) });
    await consumers.subscribe({ queue: Steps, inbox: true }, (n, ctx) => inAnHour(ctx.transaction, n + 1));
    await db.transaction((tx) => inAnHour(tx, 1));

    await broker.advance(0.9 * HOUR_MS);
    expect(broker.handled(Steps)).toEqual([]);
    await broker.advance(2.5 * HOUR_MS);

    expect(payloads(broker.handled(Steps))).toEqual([1, 2, 3]);
  },
);

test('messages wait through a disconnect, and a stuck one is tried again as time passes', async () => {
  const { broker, outbox } = await start();
  await broker.disconnect();

  await db.transaction((tx) => outbox.in(tx).send('later', 1));
  await broker.advance(HOUR_MS);
  expect(await outbox.status()).toMatchObject({ backlog: 1, stuck: 0 });
  await broker.reconnect();
  expect((await outbox.status()).stuckMessages).toMatchObject([{ attempts: 1 }]);
  broker.declare({ queues: [{ name: 'later' }] });
  await broker.advance(1000);

  expect(broker.queued('later')).toHaveLength(1);
});

test('the inbox forgets a message when advance() passes retentionMs', async () => {
  const { broker, consumers } = await start({ retentionMs: HOUR_MS });
  const runs: number[] = [];
  await consumers.subscribe({ queue: Steps, inbox: true }, (n) => void runs.push(n));

  for (const n of [1, 2, 3]) {
    await broker.deliver(Steps, n, { messageId: 'same' });
    await broker.advance(0.6 * HOUR_MS);
  }

  expect(runs).toEqual([1, 3]);
});
