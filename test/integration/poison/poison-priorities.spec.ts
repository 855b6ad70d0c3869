import { PoisonQueues } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, type RawClient, rawClient, until } from '../../support/index.js';
import { drainIds, numbered, park, parkedJobs, UNLIMITED_QUORUM } from '../../support/parking.js';

const idOf = (line: string): string => JSON.parse(line).properties.messageId;

function parkWithPriority(raw: RawClient, id: string, priority: number | undefined, parkedAt = new Date(0)) {
  const headers = { 'X-Original-Queue': 'jobs', 'X-Discarded-Time': parkedAt.toISOString() };
  return raw.send('jobs.poison', { id }, { messageId: id, persistent: true, priority, headers });
}

async function setUp(ids: string[], table: object, everyNth = 10) {
  const raw = await rawClient();
  await parkedJobs(raw, [], table);
  await Promise.all(
    ids.map((id, index) => parkWithPriority(raw, id, index % everyNth === 0 ? 9 : undefined)),
  );
  return { raw, poison: (await bootApp()).get(PoisonQueues) };
}

test.each([
  ['a quorum queue', UNLIMITED_QUORUM],
  ['a classic queue with strict priorities', { 'x-max-priority': 9 }],
])('an export of %s sees each message once, and each keeps its priority', async (_, table) => {
  const ids = numbered(700);
  const { raw, poison } = await setUp(ids, table);
  const lines: string[] = [];

  await poison.export('jobs', (line) => lines.push(line));

  expect(lines.map(idOf).sort()).toEqual(ids.toSorted());
  expect(lines.join()).not.toContain('X-Poison-Scan');
  const urgent = await poison.list('jobs', { where: ({ properties }) => properties.priority === 9 });
  expect(urgent).toMatchObject({ count: 70, skipped: 630 });
  expect((await drainIds(raw, 'jobs.poison')).sort()).toEqual(ids.toSorted());
});

test('on RabbitMQ 4.3 a look requeues nothing, since a delayed-retry policy would hide it from the next', async () => {
  const { raw, poison } = await setUp(['a'], UNLIMITED_QUORUM);
  // No launcher has that version yet, so this broker stands in for it.
  (poison as any).deps.channels.connection.raw.serverVersion = '4.3.0';

  expect(await poison.list('jobs')).toMatchObject({ count: 1 });

  expect((await raw.take('jobs.poison')).fields.redelivered).toBe(false);
});

test('a filtered replay reaches every message when priorities meet a delivery limit of 0', async () => {
  const ids = numbered(60);
  const { raw, poison } = await setUp(ids, { 'x-queue-type': 'quorum', 'x-delivery-limit': 0 }, 2);

  expect(await poison.replay('jobs', { ids: ['m57', 'm59'] })).toMatchObject({ count: 2, skipped: 58 });

  expect(await drainIds(raw, 'jobs')).toEqual(['m57', 'm59']);
  expect(await drainIds(raw, 'jobs.poison')).toHaveLength(58);
});

test('an urgent message that is parked during a replay neither goes with it nor displaces another', async () => {
  const ids = numbered(40);
  const { raw, poison } = await setUp(ids, { 'x-max-priority': 9 });

  const replayed = poison.replay('jobs', { ratePerSecond: 15 });
  await until(() => raw.depth('jobs'));
  await parkWithPriority(raw, 'late', 9, new Date());

  expect(await replayed).toMatchObject({ count: 40 });
  expect((await drainIds(raw, 'jobs')).sort()).toEqual(ids.toSorted());
  expect(await drainIds(raw, 'jobs.poison')).toEqual(['late']);
});

test('a purge deletes only what it has saved, even when saving fails midway', async () => {
  const ids = numbered(600);
  const { raw, poison } = await setUp(ids, UNLIMITED_QUORUM);
  const saved: string[] = [];
  const full = new Error('the disk is full');
  const save = async (line: string) => (saved.length < 100 ? saved.push(idOf(line)) : Promise.reject(full));

  await expect(poison.purge('jobs', { save })).rejects.toBe(full);

  expect(saved).toHaveLength(100);
  expect([...saved, ...(await drainIds(raw, 'jobs.poison'))].sort()).toEqual(ids.toSorted());
});

test('two processes that start at once each see the whole queue', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, numbered(30));
  const operators = [(await bootApp()).get(PoisonQueues), (await bootApp()).get(PoisonQueues)];

  const lists = await Promise.all(operators.map((poison) => poison.list('jobs')));

  expect(lists.map(({ count }) => count)).toEqual([30, 30]);
  expect(await drainIds(raw, 'jobs.poison')).toEqual(numbered(30));
  expect(await raw.queueExists('jobs.poison.warren-lock')).toBe(false);
});

test('an operation that waits behind a slow replay can be given up', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, numbered(3));
  const poison = (await bootApp()).get(PoisonQueues);
  const [replay, look] = [new AbortController(), new AbortController()];
  const replayed = poison
    .replay('jobs', { ratePerSecond: 0.01, signal: replay.signal })
    .catch((error) => error);
  await until(() => raw.depth('jobs'));

  const listed = poison.list('jobs', { signal: look.signal });
  look.abort();

  await expect(listed).rejects.toMatchObject({ code: 'ABORTED' });
  replay.abort();
  expect(await replayed).toMatchObject({ code: 'ABORTED' });
  expect(await drainIds(raw, 'jobs.poison')).toEqual(['m1', 'm2']);
});

test("a paced replay leaves all but a second's worth of messages in the broker's count", async () => {
  const raw = await rawClient();
  await parkedJobs(raw, numbered(300));
  const poison = (await bootApp()).get(PoisonQueues);
  const stop = new AbortController();

  const replayed = poison.replay('jobs', { ratePerSecond: 2, signal: stop.signal }).catch((error) => error);
  await until(() => raw.depth('jobs'));
  const visible = (await raw.depth('jobs.poison')) + (await raw.depth('jobs'));
  stop.abort();
  await replayed;

  expect(visible).toBeGreaterThanOrEqual(298);
});

test.each([
  ['its own argument', { 'x-max-length': 10 }, {}],
  [
    'an overflow that its type ignores',
    { 'x-queue-type': 'quorum', 'x-max-length': 10, 'x-overflow': 'reject-publish-dlx' },
    {},
  ],
  ['maxDepth', {}, { maxDepth: 10 }],
])('a replay stops before it overfills a work queue that is limited by %s', async (_, table, options) => {
  const raw = await rawClient();
  await raw.declareQueue('jobs', { arguments: table });
  await raw.declareQueue('jobs.poison', { arguments: UNLIMITED_QUORUM });
  await raw.send('jobs', {}, { messageId: 'live' });
  await park(raw, numbered(30));
  const poison = (await bootApp()).get(PoisonQueues);

  await expect(poison.replay('jobs', options)).rejects.toThrow(/"jobs" is full.*9 replayed/);

  expect(await drainIds(raw, 'jobs')).toEqual(['live', ...numbered(9)]);
  expect(await drainIds(raw, 'jobs.poison')).toEqual(numbered(30).slice(9));
});
