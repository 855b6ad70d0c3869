import { Outcome } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { management, rawClient, testVhost, until } from '../../support/index.js';
import { fail, latch } from '../../support/recorder.js';
import { watchedApp } from '../../support/watched-app.js';
import { TestClock } from '../../support/test-clock.js';

const range = (count: number) => Array.from({ length: count }, (_, index) => index);

describe('a work queue that is full and refuses copies', () => {
  test.each([
    ['requeued', Outcome.requeue(), 12],
    ['republished at once', Outcome.republish({ delayMs: 0, headers: { note: 'kept' } }), 3],
  ])('drains when its messages were %s', async (_, outcome, failures) => {
    const raw = await rawClient();
    await raw.declareQueue('jobs', { arguments: { 'x-queue-type': 'quorum' } });
    await Promise.all(range(20).map((id) => raw.send('jobs', id)));
    await (await testVhost()).setPolicy('cap', '^jobs$', { 'max-length': 5, overflow: 'reject-publish' });
    await until(() => raw.send('jobs', 0).then(() => false, Boolean));
    const { consumers } = await watchedApp();
    const handled = new Map<number, unknown>();
    let runs = 0;

    await consumers.subscribe({ queue: 'jobs', concurrency: 1, prefetch: 1 }, (id: number, { headers }) =>
      ++runs <= failures ? outcome : void handled.set(id, handled.get(id) ?? headers.note),
    );

    await until(() => handled.size === 20);
    expect(handled.get(0)).toBe(outcome.options.headers?.note);
  });
});

describe('a call of an orderBy handler that never returns', () => {
  async function hangOnce(options: { abandonAfterMs?: number } = {}) {
    const clock = new TestClock();
    const watched = await watchedApp({ shutdownTimeoutMs: 0, clock });
    const hung = latch();
    const handled: number[] = [];
    let calls = 0;
    const ordered = { orderBy: (id: number) => id % 2, timeoutMs: 200, retry: { delaysMs: [10] } };
    await watched.consumers.subscribe(
      { queue: 'jobs', name: 'Ledger.post', concurrency: 2, ...ordered, ...options },
      (id: number) => (++calls === 1 ? hung.opened : void handled.push(id)),
    );
    for (const id of range(30)) await watched.publisher.send('jobs', id);
    return { ...watched, clock, hung, handled };
  }

  test('takes health down with one line that names the handler, until it returns', async () => {
    const { app, clock, health, hung, handled, whenUp } = await hangOnce();

    await clock.hurry(
      10,
      until(() => health().status === 'down'),
    );
    expect(health().message).toMatch(/"jobs" is stalled: .*Ledger\.post.*abandonAfterMs/);
    expect(health().consumers).toMatchObject([{ state: 'down', stalled: true }]);
    expect(app.logs.lines('error')).toEqual([expect.stringContaining('Ledger.post')]);

    hung.open();
    await until(() => handled.length === 30);
    await whenUp();
  });

  test('frees its key after abandonAfterMs, in order', async () => {
    const { app, handled } = await hangOnce({ abandonAfterMs: 100 });

    await until(() => handled.length === 30);
    expect(handled.filter((id) => id % 2 === 0)).toEqual(range(15).map((half) => half * 2));
    expect(app.logs.matching('has not returned 100 ms after its abort')).toHaveLength(1);
  });
});

test('copies that a vhost at its queue limit cannot take make health down, but only once no handler is busy', async () => {
  const clock = new TestClock();
  const { app, consumers, health, publisher, whenUp } = await watchedApp({ clock });
  const slow = latch();
  const handled = new Set<number>();
  await consumers.subscribe({ queue: 'jobs', retry: { delaysMs: [20] } }, (id: number, { attempt }) => {
    if (id === 0) return slow.opened;
    return attempt === 1 ? fail() : void handled.add(id);
  });
  const limit = `vhost-limits/${(await testVhost()).path}/max-queues`;
  await management('PUT', limit, { value: 2 });
  await Promise.all(range(6).map((id) => publisher.send('jobs', id)));

  await until(() => app.logs.matching('The copy of').length > 0);
  await clock.hurry(
    5,
    until(() => app.logs.matching('cannot make progress').length > 0),
  );
  expect(health().status).toBe('up');
  slow.open();
  await clock.hurry(
    5,
    until(() => health().status === 'down'),
  );
  expect(health().message).toMatch(/is stalled: .*queue limit/);
  expect(app.logs.matching('cannot make progress')).toHaveLength(1);
  expect(app.logs.matching('The copy of')).toHaveLength(1);

  await management('DELETE', limit);
  await clock.hurry(
    5,
    until(() => handled.size === 5),
  );
  await whenUp();
});

test.each([
  ['orderBy', { orderBy: () => 'key' }],
  ['a single active consumer', { concurrency: 1, queueOptions: { singleActiveConsumer: true } }],
])('a handler with %s can pause and resume its own consumer', async (_, options) => {
  const { consumers, health, publisher } = await watchedApp();
  const handled: [number, string][] = [];
  await consumers.subscribe({ queue: 'jobs', ...options }, async (id: number) => {
    if (id === 0) {
      await consumers.pause('jobs');
      await consumers.resume('jobs');
    }
    handled.push([id, health().status]);
  });

  for (const id of range(3)) await publisher.send('jobs', id);

  await expect.poll(() => handled.map(([id]) => id)).toEqual([0, 1, 2]);
  expect(handled[0]).toEqual([0, 'up']);
});

test('a pull from a stream that someone else declared is refused, and the connection stays', async () => {
  await (await rawClient()).declareQueue('log', { arguments: { 'x-queue-type': 'stream' } });
  const { consumers, seen } = await watchedApp();

  await expect(consumers.pull('log')).rejects.toMatchObject({ code: 'CONFIG' });

  expect(seen('disconnected')).toEqual([]);
});
