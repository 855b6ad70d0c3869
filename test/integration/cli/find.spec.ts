import { expect, test } from 'vitest';
import { bootWithOrder } from '../../support/findable-order.js';
import { rawClient, sharedBroker, startProxy, testVhost } from '../../support/index.js';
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

  const { stdout } = await warren(['find', '4711']);

  expect(stdout).toMatch(/Nothing was read[^]*AMQP cannot list queues[^]*No database is named/);
});

test('--text replays the messages that a search would find, and no other', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['A-10421', 'A-1042', 'A-1']);

  await warren(['poison', 'replay', 'jobs', '--text', 'a-1042']);

  expect(await drainIds(raw, 'jobs')).toEqual(['A-1042']);
});
