import { RabbitAdmin } from 'nestjs-warren';
import { TestBroker } from 'nestjs-warren/testing';
import { expect, test } from 'vitest';
import { boot, fail } from '../../support/memory-app.js';
import { TestClock } from '../../support/test-clock.js';

/** Stands still, and counts in place of drawing ids. */
class CountingClock extends TestClock {
  private count = 0;

  constructor() {
    super(0);
  }

  override newId(): string {
    return `00000000-0000-4000-8000-${String(++this.count).padStart(12, '0')}`;
  }
}

test("one clock gives the time to the broker's delays and to those of several apps", async () => {
  const clock = new CountingClock();
  const broker = new TestBroker({ idleTimeoutMs: 30_000 }, clock);
  const retry = { delaysMs: [3_600_000], maxAttempts: 2 };
  const [first, second] = [await boot({}, broker), await boot({}, broker)];
  await first.consumers.subscribe({ queue: 'republished', retry }, fail);
  await second.consumers.subscribe(
    { queue: 'retried', onError: 'retry', retry: { ...retry, delaysMs: [60_000] } },
    fail,
  );
  for (const queue of ['republished', 'retried']) await broker.deliver(queue, 1);

  const attempts: number[] = [];
  for (const durationMs of [59_999, 1, 3_539_999, 1]) {
    await clock.advance(durationMs, () => broker.idle());
    attempts.push(broker.handled().length);
  }

  expect(attempts).toEqual([2, 3, 3, 4]);
});

test('the same ids from the clock give the same message ids and queue names', async () => {
  const run = async () => {
    const { app, broker, publisher } = await boot({}, new TestBroker({}, new CountingClock()));
    const { name } = await app.get(RabbitAdmin).declareTemporaryQueue();
    await publisher.send(name, 1);
    return [name, broker.published()[0]!.properties.messageId];
  };

  const ids = await run();

  expect(ids).toEqual([expect.any(String), expect.stringMatching(/^00000000-/)]);
  expect(await run()).toEqual(ids);
});
