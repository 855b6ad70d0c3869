import { PoisonQueues } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, privateBroker, rawClient, testVhost, until } from '../../support/index.js';
import { drainIds, numbered, park, parkedJobs, UNLIMITED_QUORUM } from '../../support/parking.js';
import { SleeplessClock } from '../../support/sleepless-clock.js';

async function setUp(ids: string[], table?: object) {
  const raw = await rawClient();
  await parkedJobs(raw, ids, table);
  return { raw, poison: (await bootApp()).get(PoisonQueues) };
}

const idsOf = ({ messages }: { messages: { messageId?: string }[] }) => messages.map((m) => m.messageId);

test('list groups by reason and error, with counts and times', async () => {
  const { raw, poison } = await setUp([]);
  const [early, late] = [new Date('2026-01-01T00:00Z'), new Date('2026-02-01T00:00Z')];
  await park(raw, ['a'], { 'X-Poison-Reason': 'invalid', 'X-Poison-Error': 'no total' });
  await park(raw, ['b'], { 'X-Discarded-Time': late.toISOString() });
  await park(raw, ['c'], { 'X-Discarded-Time': early.toISOString() });
  await raw.send('jobs.poison', 'put here by someone else');

  expect(await poison.list('jobs')).toEqual({
    poisonQueue: 'jobs.poison',
    count: 4,
    skipped: 0,
    foreign: 0,
    groups: [
      { reason: 'attempts-exhausted', error: 'the database is down', count: 2, oldest: early, newest: late },
      { reason: 'invalid', error: 'no total', count: 1, oldest: expect.any(Date), newest: expect.any(Date) },
      { reason: 'unknown', count: 1 },
    ],
  });
  expect((await poison.summarize('jobs')).causes.map(({ count }) => count)).toEqual([2, 1, 1]);
});

test.each([
  ['the module creates', UNLIMITED_QUORUM, 6],
  ["is a quorum queue with the broker's default limit", { 'x-queue-type': 'quorum' }, 24],
  ['has a delivery limit of 1', { 'x-queue-type': 'quorum', 'x-delivery-limit': 1 }, 6],
  ['has a delivery limit of 0', { 'x-queue-type': 'quorum', 'x-delivery-limit': 0 }, 4],
  ['has a delivery limit of -1', { 'x-queue-type': 'quorum', 'x-delivery-limit': -1 }, 4],
  ['is a classic queue', {}, 4],
  ['is a classic queue with arguments', { 'x-max-length': 100 }, 4],
])('looking keeps every message and the order in a poison queue that %s', async (_, table, looks) => {
  const ids = numbered(40);
  const { raw, poison } = await setUp(ids, table);

  for (let look = 1; look <= looks; look++) {
    expect(idsOf(await poison.show('jobs', { limit: look }))).toEqual(ids.slice(0, look));
    ids.push(`later${look}`);
    await park(raw, ids.slice(-1));
  }

  expect(await drainIds(raw, 'jobs.poison')).toEqual(ids);
});

test('looking loses nothing to a delivery limit that a policy sets', async () => {
  await (await testVhost()).setPolicy('limit', '.*', { 'delivery-limit': 2 });
  const { raw, poison } = await setUp(numbered(5));

  for (let look = 0; look < 8; look++) expect((await poison.list('jobs')).count).toBe(5);

  expect(await drainIds(raw, 'jobs.poison')).toEqual(numbered(5));
});

test('a message reads the same however often it was looked at', async () => {
  const { poison } = await setUp(['a']);

  const looks = await Promise.all([1, 2, 3, 4].map(() => poison.show('jobs')));

  expect(looks[0]!.messages).toMatchObject([{ queue: 'jobs', body: Buffer.from('{"id":"a"}') }]);
  for (const look of looks) expect(look).toEqual(looks[0]);
});

test("a queue that is longer than the broker's default prefetch is read whole and in order", async () => {
  const ids = numbered(2100);
  const { raw, poison } = await setUp(ids);
  let progress: unknown;

  await poison.list('jobs', { onProgress: (now) => (progress = now) });
  expect(idsOf(await poison.show('jobs', { limit: 3000 }))).toEqual(ids);

  expect(progress).toEqual({ read: 2100, total: 2100 });
  expect(await drainIds(raw, 'jobs.poison')).toEqual(ids);
});

test('an account that may not publish is refused before it costs a message a delivery', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['a'], { 'x-queue-type': 'quorum', 'x-delivery-limit': 1 });
  const { url } = await (await testVhost()).addUser({ write: '^$' });
  const poison = (await bootApp({ options: { url } })).get(PoisonQueues);

  await expect(poison.list('jobs')).rejects.toMatchObject({
    code: 'ACCESS_REFUSED',
    message: expect.stringContaining('was left alone'),
  });
  expect((await raw.take('jobs.poison')).fields.redelivered).toBe(false);
});

test("an account that may not publish can still look into the module's own poison queue", async () => {
  const raw = await rawClient();
  await parkedJobs(raw, numbered(40));
  const { url } = await (await testVhost()).addUser({ write: '^$' });
  const poison = (await bootApp({ options: { url } })).get(PoisonQueues);

  for (const limit of [1, 2, 3]) expect(idsOf(await poison.show('jobs', { limit }))).toEqual(numbered(limit));

  expect(await drainIds(raw, 'jobs.poison')).toEqual(numbered(40));
});

test('during a memory alarm looking works, and a replay is refused with the reason', async () => {
  const broker = await privateBroker();
  const raw = await rawClient(broker.url);
  await parkedJobs(raw, numbered(3));
  const poison = (await bootApp({ options: { url: broker.url } })).get(PoisonQueues);
  await broker.ctl('set_vm_memory_high_watermark', 'absolute', '1MB');

  for (let look = 0; look < 3; look++) expect(idsOf(await poison.show('jobs'))).toEqual(numbered(3));
  await expect(poison.replay('jobs')).rejects.toThrow('resource alarm');
});

test('a stream is refused as a poison queue', async () => {
  const { raw, poison } = await setUp(['a'], { 'x-queue-type': 'stream' });
  await until(() => raw.depth('jobs.poison'));

  await expect(poison.purge('jobs')).rejects.toThrow('is a stream');
});

test('a poison queue that someone else is reading is not reported as empty', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['a']);
  const poison = (await bootApp({ clock: new SleeplessClock() })).get(PoisonQueues);
  await (await raw.channel()).consume('jobs.poison', () => {});

  await expect(poison.list('jobs')).rejects.toThrow('has another reader');
});

test('a missing poison queue is an error, and is not created', async () => {
  const { raw, poison } = await setUp([]);

  await expect(poison.list('jbos')).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await expect(poison.list('jobs', { limit: 0 })).rejects.toThrow('options.limit must be');
  await expect(poison.purge('jobs', { id: 'a' } as object)).rejects.toThrow('did you mean ids?');
  expect(await raw.queueExists('jbos.poison')).toBe(false);
});
