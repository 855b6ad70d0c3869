import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { bootDatabaseScreens } from '../../support/database-screens.js';
import { testDatabase } from '../../support/database.js';
import { bootWithOrder } from '../../support/findable-order.js';
import { rawClient, sharedBroker, startProxy, testVhost, until } from '../../support/index.js';
import { drainIds, numbered, parkedJobs } from '../../support/parking.js';
import { warren } from '../../support/warren.js';

const api = () => ({ RABBITMQ_MANAGEMENT_URL: sharedBroker().managementUrl });

test('it finds an order in every place, and the commands that it prints work', async () => {
  const { database, handled } = await bootWithOrder();
  const env = { ...api(), DATABASE_URL: database.url };
  const matches = async (...args: string[]) =>
    (await warren(['find', ...args, '--json'], { env })).json().hits.length;

  const { code, stdout } = await warren(['find', '4711'], { env });

  expect(code).toBe(0);
  expect(stdout).toContain('Found 5 among 2 parked messages, 3 outbox rows, and 2 sagas.');
  expect(stdout).not.toMatch(/s3cret|147110/);
  expect([await matches('s3cret'), await matches('s3cret', '--reveal')]).toEqual([0, 6]);
  const commands = [...stdout.matchAll(/to (?:replay|retry|cancel|abort) +warren (.*)/g)];
  expect(commands).toHaveLength(4);
  for (const [, line] of commands) expect((await warren(line!.split(' '), { env })).code, line).toBe(0);
  await expect.poll(() => handled).toMatchObject([{ orderId: 4711 }]);
});

test('searches keep the order of parked messages, and count nothing against their delivery limit', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, numbered(20));
  await (await testVhost()).setPolicy('strict', 'poison$', { 'delivery-limit': 1 });

  for (let round = 0; round < 3; round++) {
    const { hits, places } = (await warren(['find', 'm', '--limit=2', '--json'], { env: api() })).json();
    expect(hits.map(({ message }: any) => message.messageId)).toEqual(['m0', 'm1']);
    expect(places).toMatchObject([{ name: 'jobs.poison', state: 'searched', read: 20, matched: 20 }]);
  }

  const left = await raw.takeMany('jobs.poison', 20);
  expect(left.map(({ properties }) => properties.messageId)).toEqual(numbered(20));
  expect(left.filter(({ fields }) => fields.redelivered)).toEqual([]);
});

test('it names a database that is away, and a queue that it could read only by requeueing', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['m1']);
  const reader = await (await testVhost()).addUser({ write: '^$' });
  const proxy = await startProxy();
  proxy.refuse();
  const managementUrl = sharedBroker().managementUrl!.replace('//', '//guest:guest@');
  const DATABASE_URL = `postgres://shop@${new URL(proxy.url).host}/shop`;
  const env = { RABBITMQ_URL: reader.url, RABBITMQ_MANAGEMENT_URL: managementUrl, DATABASE_URL };

  const { code, stdout } = await warren(['find', 'm1'], { env });

  expect(code).toBe(1);
  expect(stdout).toContain('The outbox and sagas. Cannot connect to the database');
  expect(stdout).toContain('The poison queue "jobs.poison". Queue "jobs.poison" was left alone');
  expect((await raw.take('jobs.poison')).fields.redelivered).toBe(false);
});

test('it refuses an empty text and a missing address, and says what it was not given', async () => {
  expect((await warren(['find', ' '])).code).toBe(2);
  expect((await warren(['find', '4711'], { env: { RABBITMQ_URL: '' } })).code).toBe(2);

  const { stdout, stderr } = await warren(['find', '4711']);

  expect(stdout).toMatch(/Nothing was read[^]*AMQP cannot list queues[^]*No database is named/);
  expect(stderr).toContain('no place could be searched');
});

test('a database that cannot be used is one finding of find and status, and hides no queue', async () => {
  await parkedJobs(await rawClient(), ['m1']);
  const flags = ['--database-url', (await testDatabase()).url];

  const found = await warren(['find', 'm1', ...flags], { env: api() });
  const status = await warren(['status', ...flags], { env: api() });

  expect(found.stdout).toContain('The outbox and sagas. The schema "warren" has no outbox tables');
  expect(status.code).toBe(4);
  expect(status.stdout).toMatch(
    / jobs [^]*critical: The database cannot be used: The schema "warren" has no/,
  );
});

test("the commands say how a saga ended, which row is a saga's timeout, and what a filter could not read", async () => {
  const { db, sagas, place, commit } = await bootDatabaseScreens();
  const odd = "order-3 it's\n\\";
  await place('order-1', 0);
  for (const key of ['order-2', odd]) await place(key);
  await sagas.abort('checkout', 'order-2');
  await until(async () => (await sagas.find('checkout', 'order-1'))?.status === 'completed');
  const at = new Date(Date.now() + 3_600_000);
  await commit((writer) => writer.send('jobs', Buffer.from([0xff, 0, 0xfe]), { at }));
  const env = { RABBITMQ_URL: undefined, DATABASE_URL: db.url };

  const { stdout } = await warren(['find', 'order'], { env });
  const status = await warren(['status', '--database-url', db.url], { env: api() });
  const cancelled = await warren(['outbox', 'cancel', '--all', '--yes', '--contains', 'order-3'], { env });

  for (const ending of ['timed out: unpaid', 'aborted', 'running'])
    expect(stdout).toContain(`Saga "checkout" of "shop", ${ending}\n`);
  const word = /to abort .* checkout (.*)/.exec(stdout)![1];
  expect(execFileSync('bash', ['-c', `printf %s ${word}`], { encoding: 'utf8' })).toBe(odd);
  for (const text of [stdout, cancelled.stderr]) expect(text).toContain('never times out');
  expect(cancelled.stderr).toContain('The body of 1 other message is encrypted, stored elsewhere or binary');
  expect(status.stdout).toMatch(/STUCK +SCHEDULED +RELAY\nshop /);
});

test('--text replays the messages that a search would find, and no other', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['A-10421', 'A-1042', 'A-1']);

  await warren(['poison', 'replay', 'jobs', '--text', 'a-1042']);

  expect(await drainIds(raw, 'jobs')).toEqual(['A-1042']);
});
