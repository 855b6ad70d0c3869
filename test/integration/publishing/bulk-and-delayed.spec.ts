import { defineQueue, Consumers, Publisher, type PublishResult } from 'nestjs-warren';
import { tap, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { rawClient, until } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';
import { counted } from '../../support/bulk-rows.js';

async function boot(publisher = {}) {
  const { app, outage } = await bootWithOutages({ options: { publisher } });
  const raw = await rawClient();
  await raw.declareQueue('rows');
  return { app, outage, raw, publisher: app.get(Publisher) };
}

describe('publishAll', () => {
  test('an outage holds the generator back, and every message arrives after it', async () => {
    const { publisher, raw, outage } = await boot();
    const { counts, rows, answer } = counted(4000);
    let recovered: Promise<void> | undefined;
    const interrupt = tap<PublishResult>(() => {
      if (counts.answered === 1500) recovered = outage();
    });

    const results = await publisher.publishAll(rows).pipe(answer, interrupt, toArray());
    await recovered;

    expect([counts.lead, results.filter(({ ok }) => ok).length]).toEqual([1000, 4000]);
    const arrived = await raw.collect('rows');
    await expect.poll(() => new Set(arrived.map(({ text }) => text)).size).toBe(4000);
  });
});

describe('a delayed send', () => {
  test('waits in the broker, holds up no shorter one, and outlives its sender', async () => {
    const { app, publisher, raw } = await boot();
    const sentAt = Date.now();

    await publisher.send('rows', 'much later', { delayMs: 3_000_000 });
    await publisher.send('rows', 'soon', { delayMs: 290, headers: { a: 1 } });
    await app.close();

    expect(await raw.take('rows')).toMatchObject({ text: 'soon', headers: { a: 1 } });
    expect(Date.now() - sentAt).toBeGreaterThanOrEqual(290);
    expect(await raw.queueExists('rows.wait.300')).toBe(true);
    expect(await raw.depth('rows.wait.3000000')).toBe(1);
  });

  test('verifies its target first, and refuses expirationMs', async () => {
    const { publisher, raw } = await boot();

    await expect(publisher.send('missing', 1, { delayMs: 100 })).rejects.toMatchObject({
      code: 'UNROUTABLE',
      maybeDelivered: false,
    });
    await expect(publisher.send('rows', 1, { delayMs: 100, expirationMs: 500 })).rejects.toMatchObject({
      code: 'INVALID_MESSAGE',
    });

    expect(await raw.queueExists('missing.wait.100')).toBe(false);
    expect(await raw.queueExists('rows.wait.100')).toBe(false);
  });

  test("goes out after an outage, and is a first attempt on the contract's queue", async () => {
    const { app, publisher, outage } = await boot();
    const Jobs = defineQueue<number>('jobs');
    let sent!: PromiseLike<unknown>;

    await outage(() => void (sent = publisher.send(Jobs, 1, { delayMs: 100 })));
    await sent;

    const { payload, ctx, settle } = await until(() => app.get(Consumers).pull(Jobs));
    await settle();
    expect([payload, ctx.attempt, ctx.routingKey]).toEqual([1, 1, 'jobs']);
  });
});
