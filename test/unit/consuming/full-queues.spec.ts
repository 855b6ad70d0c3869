import { expect, test } from 'vitest';
import { boot, payloads } from '../../support/memory-app.js';
import { upkeepRig } from '../../support/upkeep.js';

/** A quorum queue takes one message more than its limit. */
const FULL_AT_ONE = { arguments: { 'x-max-length': 0, 'x-overflow': 'reject-publish' } };

async function withFullQueue() {
  const rig = upkeepRig();
  const app = await rig.boot();
  await app.admin.declareQueue('jobs', FULL_AT_ONE);
  const contentOf = (queue: string) =>
    rig.host.queues.get(queue)?.ready.map(({ message }) => String(message.body));
  return { ...rig, app, contentOf };
}

test('while the work queue has no backlog, the broker alone moves what is due', async () => {
  const { app, advance, take } = await withFullQueue();
  await app.publisher.send('jobs', 1, { delayMs: 10_000 });
  await advance(20_000);

  expect(take('get')).toEqual([]);
});

test('due messages enter a full queue in order, each within a second of there being room', async () => {
  const { app, advance, contentOf, take } = await withFullQueue();
  await app.publisher.send('jobs', 0);
  for (const job of [1, 2, 3]) await app.publisher.send('jobs', job, { delayMs: 10_000 });
  take('publish');

  await advance(130_000);
  // A refused message may reach the queue's dead-letter exchange each time.
  expect(take('publish').length).toBeLessThan(10);

  for (const job of ['1', '2', '3']) {
    await app.admin.purgeQueue('jobs');
    await advance(1000);
    expect(contentOf('jobs')).toEqual([job]);
  }
  expect(contentOf('jobs.wait.10000')).toEqual([]);
});

test('a burst that falls due at an empty queue enters it as soon as there is room', async () => {
  const { app, advance, contentOf } = await withFullQueue();
  const jobs = Array.from({ length: 12 }, (_, job) => job);
  for (const job of jobs) await app.publisher.send('jobs', job, { delayMs: 10_000 });
  await advance(9000);
  expect([contentOf('jobs'), contentOf('jobs.wait.10000')]).toEqual([[], []]);
  await advance(2000);

  for (const job of jobs) {
    expect(contentOf('jobs')).toEqual([String(job)]);
    await app.admin.purgeQueue('jobs');
    await advance(1000);
  }
});

test('no message arrives early, and a shutdown leaves those that are held in the wait queue', async () => {
  const { app, advance, contentOf } = await withFullQueue();
  await app.publisher.send('jobs', 0);
  await app.publisher.send('jobs', 1, { delayMs: 10_000 });
  await advance(5000);
  await app.publisher.send('jobs', 2, { delayMs: 10_000 });
  await advance(4000);
  await app.admin.purgeQueue('jobs');
  await advance(750);
  expect(contentOf('jobs')).toEqual([]);

  await app.close();

  expect(contentOf('jobs.wait.10000')).toEqual(['1', '2']);
});

test('a message without a due time, as an earlier release writes it, is looked at once and left to the broker', async () => {
  const { app, advance, contentOf, take } = await withFullQueue();
  await app.publisher.send('jobs', 1, { delayMs: 10_000 });
  await app.admin.purgeQueue('jobs.wait.10000');
  await app.publisher.send('jobs.wait.10000', 'earlier');
  await app.publisher.send('jobs', 0);
  await advance(9000);
  await app.admin.purgeQueue('jobs');
  await advance(5000);

  expect([contentOf('jobs'), contentOf('jobs.wait.10000')]).toEqual([[], ['earlier']]);
  expect(take('reject')).toHaveLength(1);
});

test('on the test broker, a refused delayed send arrives when there is room', async () => {
  const { broker, publisher, consumers } = await boot();
  await consumers.subscribe({ queue: 'jobs', queueOptions: FULL_AT_ONE }, () => {});
  await consumers.pause('jobs');
  await publisher.send('jobs', 0);
  for (const job of [1, 2, 3]) await publisher.send('jobs', job, { delayMs: 1000 });
  await broker.advance(2000);

  await consumers.resume('jobs');
  await broker.idle();

  expect(payloads(broker.handled('jobs'))).toEqual([0, 1, 2, 3]);
});
