import { defineEvent, defineQueue } from 'nestjs-warren';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { connect, fromPool, openPool, testDatabase } from '../../support/database.js';
import { rawClient, startProxy, until } from '../../support/index.js';
import { bootOutbox, drain } from '../../support/outbox-app.js';

const Jobs = defineQueue('jobs', {
  payload: z.number(),
  queueOptions: { type: 'classic', arguments: { 'x-max-priority': 5 } },
});
const Placed = defineEvent<number>('order.placed', { exchange: 'shop' });

const numbers = async (queue: string, count: number) =>
  (await (await rawClient()).takeMany(queue, count)).map(({ content }) => Number(content.toString()));
const drained = async (queue: string) => (await drain(queue)).map(({ content }) => Number(String(content)));
const range = (count: number) => Array.from({ length: count }, (_, n) => n);

test("another instance sends what a writer has stored, and declares the contracts' queue and exchange", async () => {
  const writer = await bootOutbox({ outbox: { relay: false } });
  const raw = await rawClient();
  const body = Buffer.from(range(256));
  const headers = {
    bytes: Buffer.from([0, 255]),
    'odd\0': ['bytes', { deep: 'é\0' }],
    big: { '!': 'long', value: 7n },
  };
  await raw.declareQueue('plain');

  const receipt = await writer.commit(async (outbox) => {
    await outbox.send(Jobs, 1, { priority: 3 });
    await outbox.emit(Placed, 2);
    return outbox.publish('', 'plain', body, { headers, messageId: 'id\0', correlationId: 'request' });
  });
  expect(await writer.outbox.status()).toMatchObject({
    backlog: 3,
    leader: null,
    unattended: [{ owner: 'test', backlog: 3 }],
  });
  expect(writer.relayState()).toBe('off');
  await bootOutbox();
  await until(async () => (await writer.outbox.status()).backlog === 0);

  const plain = await raw.take('plain');
  expect(receipt).toEqual({ messageId: 'id\0', correlationId: 'request' });
  expect(plain.content).toEqual(body);
  expect(plain.properties).toMatchObject({ ...receipt, deliveryMode: 2, headers: { ...headers, big: 7 } });
  expect((await raw.take('jobs')).properties.priority).toBe(3);
  await raw.declareQueue('jobs', { maxPriority: 5, arguments: { 'x-queue-type': 'classic' } });
  await raw.bind('plain', 'shop', '#');
});

test('owners that share a database send only their own messages', async () => {
  const other = await bootOutbox({ outbox: { owner: 'other', relay: false } });
  const own = await bootOutbox();

  await other.commit((outbox) => outbox.send(Jobs, 1));
  await own.commit((outbox) => outbox.send(Jobs, 2));
  await until(async () => (await own.outbox.status()).backlog === 0);

  expect(await numbers('jobs', 1)).toEqual([2]);
  expect((await own.outbox.status()).unattended).toMatchObject([{ owner: 'other', backlog: 1 }]);
});

test('a message that commits late is sent, and a commit in this process does not wait for the poll', async () => {
  const { outbox, db, commit, relayState } = await bootOutbox({
    outbox: { relay: { pollMs: 3_600_000, leaseMs: 3_600_000 } },
  });
  await until(() => relayState() === 'leading');
  const slow = await connect(db.pool);
  await slow.query('BEGIN');
  await outbox.in(slow).send(Jobs, 1);

  await commit((writer) => writer.send(Jobs, 2));
  expect(await numbers('jobs', 1)).toEqual([2]);
  await slow.query('COMMIT').finally(() => slow.release());

  expect(await numbers('jobs', 1)).toEqual([1]);
});

test('a refused message holds up only its own key, which goes on in order once the queue takes it', async () => {
  const { outbox, commit, app, db, monitor } = await bootOutbox({ outbox: { relay: { batchSize: 20 } } });
  const raw = await rawClient();
  const activity: string[] = [];
  monitor.notices$.subscribe(({ type }) => activity.push(type));

  await commit((writer) => Promise.all(range(250).map((n) => writer.send('later', n, { key: 'a' }))));
  await commit((writer) => writer.send(Jobs, 1, { key: 'b' }));
  expect(await numbers('jobs', 1)).toEqual([1]);
  await expect
    .poll(() => outbox.status())
    .toMatchObject({
      backlog: 250,
      stuck: 1,
      stuckMessages: [
        { key: 'a', routingKey: 'later', waiting: 249, error: expect.stringContaining('does not exist') },
      ],
    });
  await raw.declareQueue('later');
  await commit((writer) => writer.send('later', 250, { key: 'a' }));

  await until(async () => (await raw.depth('later')) >= 251);
  expect(await drained('later')).toEqual(range(251));
  await expect.poll(() => db.count('warren.blocked_keys')).toBe(0);
  expect(app.logs.matching('is stuck')).toHaveLength(1);
  expect(activity).toContain('outbox-stuck');
});

test('many messages that become stuck over many reads give one warning', async () => {
  const { outbox, commit, app } = await bootOutbox({ outbox: { relay: { batchSize: 5 } } });

  await commit((writer) => Promise.all(range(40).map((n) => writer.send('missing', n))));
  await until(async () => (await outbox.status()).stuck === 40);

  expect(app.logs.matching('is stuck')).toHaveLength(1);
});

test("a full queue's nacks do not let a key's later messages overtake", async () => {
  const { outbox, commit } = await bootOutbox();
  const raw = await rawClient();
  await raw.declareQueue('small', { arguments: { 'x-max-length': 3, 'x-overflow': 'reject-publish' } });

  await commit((writer) => Promise.all(range(6).map((n) => writer.send('small', n, { key: 1 }))));
  await until(async () => (await outbox.status()).stuck === 1);

  expect(await numbers('small', 6)).toEqual(range(6));
});

test('a damaged row is listed, and discarding it lets its key go on', async () => {
  const { outbox, commit, db } = await bootOutbox({ outbox: { relay: false } });
  await commit((writer) => Promise.all([1, 2].map((n) => writer.send(Jobs, n, { key: 'a' }))));
  await db.rows(`UPDATE warren.outbox SET envelope = '{' WHERE body = '1'`);
  await bootOutbox();

  const { id } = await until(async () => (await outbox.status()).stuckMessages[0]);

  expect([await outbox.discard(id), await outbox.discard(id), await outbox.retry(id)]).toEqual([
    true,
    false,
    false,
  ]);
  expect(await numbers('jobs', 1)).toEqual([2]);
});

test('an outage of the broker costs no attempt, and an instance that still reaches it takes over', async () => {
  const proxy = await startProxy();
  const first = await bootOutbox({ options: { url: proxy.url }, outbox: { relay: { leaseMs: 3_600_000 } } });
  await until(() => first.relayState() === 'leading');
  const second = await bootOutbox();
  const stuck: unknown[] = [];
  first.monitor.notices$.subscribe((activity) => activity.type === 'outbox-stuck' && stuck.push(activity));

  proxy.stall();
  const { messageId } = await first.commit((writer) => writer.send(Jobs, 1));
  expect(second.relayState()).toBe('standby');
  proxy.refuse();
  proxy.cut();
  await until(async () => (await second.outbox.status()).backlog === 0);

  expect((await (await rawClient()).take('jobs')).properties.messageId).toBe(messageId);
  expect([first.relayState(), second.relayState(), stuck]).toEqual(['standby', 'leading', []]);
});

test('a leader that loses its database shows that in health, is replaced, and comes back on standby', async () => {
  const proxy = await startProxy((await testDatabase()).url);
  const first = await bootOutbox({
    outbox: { database: fromPool(openPool(proxy.url)), relay: { leaseMs: 1000 } },
  });
  await until(() => first.relayState() === 'leading');
  const second = await bootOutbox();

  proxy.refuse();
  proxy.cut();
  await second.commit((writer) => writer.send(Jobs, 1));
  await until(async () => (await second.outbox.status()).backlog === 0);
  await expect
    .poll(() => first.monitor.status())
    .toMatchObject({ status: 'down', outbox: { relay: 'failing' } });
  await expect(first.outbox.status()).rejects.toMatchObject({ code: 'DATABASE' });
  await proxy.resume();

  await expect
    .poll(() => first.monitor.status())
    .toMatchObject({ status: 'up', outbox: { relay: 'standby' } });
  expect(await numbers('jobs', 1)).toEqual([1]);
  expect(first.app.logs.matching('cannot use its database')).toHaveLength(1);
});

async function relayOnSilentDatabase() {
  const proxy = await startProxy((await testDatabase()).url);
  const { app, monitor, relayState } = await bootOutbox({
    options: { shutdownTimeoutMs: 3_600_000 },
    outbox: { database: fromPool(openPool(proxy.url)), relay: { leaseMs: 1000 } },
  });
  // The pool cannot end while its connections are stalled.
  onTestFinished(() => proxy.close());
  await until(() => relayState() === 'leading');
  proxy.stall();
  return { app, monitor, proxy };
}

test('a silent database shows in health', async () => {
  const { monitor, proxy } = await relayOnSilentDatabase();

  await expect
    .poll(() => monitor.status())
    .toMatchObject({
      status: 'down',
      outbox: { relay: 'failing', error: expect.stringMatching(/^no answer for over \d{4,} ms$/) },
    });
  await proxy.resume();
  await until(() => monitor.status().status === 'up');
});

test('a silent database does not hold up the shutdown', async () => {
  const { app } = await relayOnSilentDatabase();

  await app.close();

  // The statement's own deadline, which would log an error, has not passed.
  expect(app.logs.lines('error')).toEqual([]);
});

test('a leader that shuts down in mid-backlog hands over at once, with no duplicate and in order', async () => {
  const first = await bootOutbox({ outbox: { relay: { leaseMs: 3_600_000 } } });
  const raw = await rawClient();
  await raw.declareQueue('plain');
  await first.commit((writer) => Promise.all(range(300).map((n) => writer.send('plain', n, { key: 'a' }))));
  await until(() => raw.depth('plain'));

  await first.app.close();
  const second = await bootOutbox();
  await until(async () => (await second.outbox.status()).backlog === 0);

  expect(await raw.depth('plain')).toBe(300);
  expect(await drained('plain')).toEqual(range(300));
});

test("a scheduled event leaves no earlier than its time, and joins its key's order then", async () => {
  const { commit, consumers, outbox, db } = await bootOutbox();
  const raw = await rawClient();
  await raw.declareExchange('shop');
  await raw.declareQueue('seen');
  await raw.bind('seen', 'shop', '#');
  const seen: [number, number][] = [];
  await consumers.subscribe<number>(
    { queue: 'seen', declare: 'off', orderBy: () => 1 },
    (n) => void seen.push([n, Date.now()]),
  );
  const at = new Date(Date.now() + 700);

  await commit(async (writer) => {
    await writer.emit(Placed, 2, { key: 'a', at, scheduleId: 'soon' });
    await writer.emit(Placed, 1, { key: 'a' });
    await writer.emit(Placed, 3, { at: new Date(8.64e15) });
  });
  await until(() => seen.length === 2);

  expect(seen.map(([n]) => n)).toEqual([1, 2]);
  expect(seen[1]![1]).toBeGreaterThanOrEqual(at.getTime());
  expect(await commit((writer) => writer.cancel('soon'))).toBe(false);
  expect((await outbox.status()).scheduledMessages).toMatchObject([
    { dueAt: expect.stringMatching(/^\+275760/) },
  ]);
  expect(await db.count('warren.scheduled')).toBe(1);
});

test('a message that is being cancelled is not sent when its time comes, and holds up no other', async () => {
  const { commit, outbox, db } = await bootOutbox({ outbox: { relay: false } });
  const at = new Date(-8.64e15);
  await commit((writer) =>
    Promise.all([1, 2].map((n) => writer.send(Jobs, n, { at, scheduleId: `job ${n}` }))),
  );

  await commit(async (writer) => {
    expect(await writer.cancel('job 1')).toBe(true);
    await bootOutbox();
    await until(
      async () => (await db.count('warren.scheduled')) === 1 && (await outbox.status()).backlog === 0,
    );
  });

  expect(await outbox.status()).toMatchObject({ backlog: 0, scheduled: 0 });
  expect(await (await rawClient()).depth('jobs')).toBe(1);
  expect(await numbers('jobs', 1)).toEqual([2]);
});
