import { fromPg } from 'nestjs-warren/outbox';
import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { ReplicatedDatabase } from '../../../scripts/database/index.js';
import { inTransaction, openPool, testDatabase } from '../../support/database.js';
import { rawClient, startProxy, until } from '../../support/index.js';
import { bootOutbox, drain } from '../../support/outbox-app.js';

const HOUR_MS = 3_600_000;
const names = (prefix: string, count: number) => Array.from({ length: count }, (_, n) => `${prefix} ${n}`);

async function firstCopies(queue: string): Promise<string[]> {
  const messages = await drain(queue);
  return [...new Set(messages.map(({ properties }) => properties.messageId as string))];
}

/** A leading relay whose broker can be stalled. `hasRead` tells whether the database has given it a message. */
async function relayOn(url: string) {
  const texts: string[] = [];
  const getTypeParser = (oid: number) => (text: string) => {
    texts.push(text);
    return pg.types.getTypeParser(oid)(text);
  };
  const pool = openPool(url, { types: { getTypeParser } as never });
  const broker = await startProxy();
  const booted = await bootOutbox({
    options: { url: broker.url },
    outbox: { database: fromPg(pool), relay: { leaseMs: HOUR_MS } },
  });
  await until(() => booted.relayState() === 'leading');
  const send = (queue: string, ids: string[], key?: string) =>
    inTransaction(pool, async (tx) => {
      for (const messageId of ids) await booted.outbox.in(tx).send(queue, 0, { messageId, key });
    });
  const hasRead = (id: string) => texts.some((text) => text.includes(`"${id}"`));
  return { ...booted, broker, send, hasRead };
}

/** What a failover to a replica that has none of the messages does to the tables. */
const LOSE_EVERYTHING = `
  DELETE FROM warren.outbox; DELETE FROM warren.held; DELETE FROM warren.blocked_keys; DELETE FROM warren.scheduled;
  SELECT setval('warren.message_ids', 1, false)`;

test('after a failover to a replica that lags, the messages that get used ids are all sent, in order', async () => {
  const db = await ReplicatedDatabase.start({ settings: { fsync: 'off' } });
  onTestFinished(() => db.close());
  await (await rawClient()).declareQueue('q');
  const { outbox, broker, send, hasRead } = await relayOn(db.url);
  await db.lag();
  broker.stall();
  await send('q', names('lost', 60), 'a');
  await until(() => hasRead('lost 59'));

  await db.failOver({ oldSessions: 'closed' });
  await until(() => outbox.status().catch(() => false));
  await send('q', names('new', 100), 'a');
  await until(() => hasRead('new 99'));
  await broker.resume();
  await until(async () => (await outbox.status()).backlog === 0);

  expect((await firstCopies('q')).filter((id) => id.startsWith('new'))).toEqual(names('new', 100));
});

test('the refusal of a message that a failover lost does not hold or mark the one that has its id now', async () => {
  const raw = await rawClient();
  await raw.declareQueue('q');
  const { outbox, db, broker, send, hasRead, monitor } = await relayOn((await testDatabase()).url);
  const stuck: unknown[] = [];
  monitor.notices$.subscribe((activity) => activity.type === 'outbox-stuck' && stuck.push(activity));
  broker.stall();
  await send('missing', ['lost']);
  await until(() => hasRead('lost'));

  await db.pool.query(LOSE_EVERYTHING);
  await send('q', ['new']);
  await until(() => hasRead('new'));
  await broker.resume();
  await until(async () => (await outbox.status()).backlog === 0);

  expect([await firstCopies('q'), stuck]).toEqual([['new'], []]);
});

test('an id that an operator saw before a failover does not retry or discard another message', async () => {
  const { outbox, db, commit } = await bootOutbox();
  const write = async () => {
    await commit(async (writer) => {
      await writer.send('missing', 1);
      await writer.send('missing', 2, { at: new Date(Date.now() + HOUR_MS) });
    });
    await until(async () => (await outbox.status()).stuck === 1);
    const { stuckMessages, scheduledMessages } = await outbox.status();
    return [stuckMessages[0]!.id, scheduledMessages[0]!.id] as const;
  };
  const before = await write();

  await db.pool.query(LOSE_EVERYTHING);
  const after = await write();

  expect(after.map((id) => parseInt(id))).toEqual(before.map((id) => parseInt(id)));
  expect([
    await outbox.retry(before[0]),
    await outbox.discard(before[0]),
    await outbox.discard(before[1]),
  ]).toEqual([false, false, false]);
  expect([await outbox.discard(after[0]), await outbox.discard(String(parseInt(after[1])))]).toEqual([
    true,
    true,
  ]);
});
