import { setTimeout as sleep } from 'node:timers/promises';
import { Consumers, PoisonQueues } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, management, rawClient, sharedBroker, testVhost, until } from '../../support/index.js';
import { drainIds, numbered, park, UNLIMITED_QUORUM } from '../../support/parking.js';
import { SleeplessClock } from '../../support/sleepless-clock.js';
import { warren } from '../../support/warren.js';

const TYPES = [
  ['classic', {}],
  ['quorum', UNLIMITED_QUORUM],
] as const;
const ids = numbered(100);

/** Gives `jobs` a policy, a backlog and a hundred parked messages. */
async function setUp(table: object, definition: Record<string, unknown>, backlog: string[] = []) {
  const [raw, vhost] = [await rawClient(), await testVhost()];
  await vhost.setPolicy('limit', '^jobs$', definition);
  await raw.declareQueue('jobs', { arguments: table });
  await raw.declareQueue('jobs.poison', { arguments: UNLIMITED_QUORUM });
  for (const messageId of backlog) await raw.send('jobs', { id: messageId }, { messageId });
  await park(raw, ids);
  return raw;
}

test.each(TYPES)(
  "with the management API, a replay stops at the limit of a %s queue's policy",
  async (_, table) => {
    const raw = await setUp(table, { 'max-length': 10 }, ['live']);
    const path = `queues/${(await testVhost()).path}/jobs`;
    await until(
      async () =>
        (await management('GET', `${path}?disable_stats=true`)).policy ??
        (await management('GET', path)).policy,
    );

    const replay = await warren([
      'poison',
      'replay',
      'jobs',
      '--management-url',
      sharedBroker().managementUrl!,
    ]);

    expect(replay).toMatchObject({ code: 1, stderr: expect.stringMatching(/10 of 10 messages.*9 replayed/) });
    expect(await drainIds(raw, 'jobs')).toEqual(['live', ...ids.slice(0, 9)]);
    expect(await drainIds(raw, 'jobs.poison')).toEqual(ids.slice(9));
  },
);

test.each(TYPES)(
  'without it, a replay keeps pace with the consumer of a limited %s queue',
  async (_, table) => {
    await setUp(table, { 'max-length': 10 });
    const app = await bootApp({ options: { declare: 'off' } });
    const handled: string[] = [];
    await app
      .get(Consumers)
      .subscribe({ queue: 'jobs', concurrency: 1, prefetch: 1 }, async ({ id }: any) => {
        await new Promise((resolve) => setTimeout(resolve, 5));
        handled.push(id);
      });

    expect(await app.get(PoisonQueues).replay('jobs')).toMatchObject({ count: 100 });

    await expect.poll(() => handled).toEqual(ids);
  },
);

test.each([
  ['an empty classic queue', {}, { 'max-length': 10 }, []],
  ['an empty quorum queue', UNLIMITED_QUORUM, { 'max-length': 70 }, []],
  ['a full classic queue', {}, { 'max-length': 3 }, ['a', 'b', 'c']],
  ['a quorum queue with a backlog', UNLIMITED_QUORUM, { 'max-length': 10 }, ['a', 'b', 'c']],
  ['a queue with a limit in bytes', {}, { 'max-length-bytes': 200 }, ['a', 'b', 'c']],
])(
  'without it and without a consumer, a replay into %s loses nothing',
  async (_, table, definition, backlog) => {
    const raw = await setUp(table, definition, backlog);
    const poison = (await bootApp()).get(PoisonQueues);

    await expect(poison.replay('jobs')).rejects.toThrow(/"jobs" is full.*went to "jobs.poison"/);

    const { messages } = await poison.show('jobs', { ids: backlog });
    for (const message of messages) expect(message).toMatchObject({ reason: 'maxlen', routingKey: 'jobs' });
    const kept = [...(await drainIds(raw, 'jobs')), ...(await drainIds(raw, 'jobs.poison'))];
    expect(kept.sort()).toEqual([...backlog, ...ids].sort());
  },
);

test("a consumer that only passes by, as a paused app's renewal does, hides no drop from a replay", async () => {
  const raw = await setUp({}, { 'max-length': 10 });
  const poison = (await bootApp()).get(PoisonQueues);
  // One unacked message uses up the credit of every consumer on this channel.
  const channel = await raw.connection.createChannel();
  await channel.prefetch(1, true);
  await raw.declareQueue('plug');
  await raw.send('plug', 1);
  await new Promise((resolve) => void channel.consume('plug', resolve));
  let isReplaying = true;
  const passing = (async () => {
    while (isReplaying) {
      const { consumerTag } = await channel.consume('jobs', () => {});
      await sleep(10);
      await channel.cancel(consumerTag);
      await sleep(20);
    }
  })();

  const replay = poison.replay('jobs').finally(() => (isReplaying = false));
  await expect(replay).rejects.toThrow(/"jobs" is full.*went to "jobs.poison"/);
  await passing;

  const kept = [...(await drainIds(raw, 'jobs')), ...(await drainIds(raw, 'jobs.poison'))];
  expect(kept.sort()).toEqual(ids.toSorted());
});

test('a replay follows a limit in bytes that the queue states', async () => {
  const raw = await setUp({ 'x-max-length-bytes': 60 }, { 'max-length': 1000 });
  const poison = (await bootApp()).get(PoisonQueues);

  await expect(poison.replay('jobs')).rejects.toThrow(/limit of 60 bytes.*5 replayed/);

  expect(await drainIds(raw, 'jobs')).toEqual(ids.slice(0, 5));
  expect(await drainIds(raw, 'jobs.poison')).toEqual(ids.slice(5));
});

test('an import stops at the length limit of its poison queue', async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs.poison', { arguments: { 'x-max-length': 2 } });
  await park(raw, ['old']);
  const lines = ['a', 'b'].map((messageId) => JSON.stringify({ properties: { messageId }, body: '' }));
  const poison = (await bootApp()).get(PoisonQueues);

  await expect(poison.import('jobs', lines)).rejects.toThrow(/length limit.*1 imported/);

  expect(await drainIds(raw, 'jobs.poison')).toEqual(['old', 'a']);
});

test.each([30, 78])(
  'a queue whose name has %i characters that are not ASCII is replayed to',
  async (length) => {
    const queue = '注'.repeat(length);
    const raw = await rawClient();
    await raw.declareQueue(queue, { arguments: { 'x-queue-type': 'quorum', 'x-max-length': 5 } });
    await raw.declareQueue(`${queue}.poison`);
    await park(raw, ['a', 'b'], { 'X-Original-Queue': queue }, `${queue}.poison`);
    const poison = (await bootApp({ options: { recovery: false } })).get(PoisonQueues);

    await expect(poison.replay(`${queue}x`)).rejects.toMatchObject({ code: 'NOT_FOUND' });
    expect(await poison.replay(queue)).toMatchObject({ count: 2 });

    expect(await drainIds(raw, queue)).toEqual(['a', 'b']);
  },
);

test('a second reader of a queue whose name is not ASCII is refused, and keeps its connection', async () => {
  const queue = '注'.repeat(30);
  const raw = await rawClient();
  await raw.declareQueue(`${queue}.poison`);
  await raw.declareQueue(`${queue}.poison.warren-lock`, { exclusive: true, durable: false });
  const poison = (await bootApp({ options: { recovery: false }, clock: new SleeplessClock() })).get(
    PoisonQueues,
  );

  await expect(poison.list(queue)).rejects.toThrow('has another reader');
  await raw.deleteQueue(`${queue}.poison.warren-lock`);

  expect(await poison.list(queue)).toMatchObject({ count: 0 });
});
